"""One trial as the robot's PC would run it: on Python's floats, with no pose between two frames."""

from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.loop import warm_up
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.sensors import Sensors
from robot.controller import Controller
from robot.estimator import Estimator, EstimatorSettings


def flown_on_floats(twin, settings, trial):
    """The torques of each tick under `RoundLaw`, toward the first goal, and the trim's learner."""
    plant, sensors = Plant(twin, trial), Sensors(twin.noise, trial.seed)
    estimator, controller = Estimator(EstimatorSettings.of(settings)), Controller(settings)
    controller.learning = twin.learn_trim
    warm_up(estimator, plant.state, sensors.read)
    torques = [(0.0, 0.0, 0.0)] * (delay := round(1000 * twin.noise.torque_delay_s))
    for tick in range(round(1000 * trial.duration_s) + 1):
        state = estimator.update(plant.state.time_s, *sensors.read(plant.state))
        torques.append(controller.step(state, trial.goals[0][1:], RoundLaw()).torques_nm)
        plant.step(torques[tick])
    return torques[delay:], controller.learner
