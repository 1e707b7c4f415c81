"""CPU time of the twin for each robot and millisecond, beside MuJoCo's step and the quick twin."""

import time

import mujoco

from pipeline.robots.archer.twin import ControllerConfig, Trial, TwinConfig, fly, trimmed_settings
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.robots.archer.twin.metrics import drops
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.quick import fly_quickly
from robot.controller import Controller

TICKS = 5000


def physics_alone_us(twin: TwinConfig, controller: Controller) -> float:
    """Replay a flight's controls, so that the share of steps in contact is a real one."""
    plant, controls = Plant(twin, Trial()), []
    for _ in range(TICKS):
        plant.step(controller.step(plant.state, (0.0, 0.0), RoundLaw()).torques_nm)
        controls.append(plant.ctrl.copy())
    plant = Plant(twin, Trial())
    start = time.process_time()
    for control in controls:
        plant.ctrl[...] = control
        mujoco.mj_step(plant.model.mj, plant.data)
    return 1e6 * (time.process_time() - start) / TICKS


def main() -> None:
    twin = TwinConfig()
    settings = trimmed_settings(twin, ControllerConfig())
    print(f"mj_step alone: {physics_alone_us(twin, Controller(settings)):.0f} us")
    for count in (1, 120):
        for estimator in (False, True):
            start = time.process_time()
            outcomes = fly(twin, settings, RoundLaw(), drops(count), estimator=estimator)
            spent_s = time.process_time() - start
            flown_s = sum(outcome.trace.time_s[-1] for outcome in outcomes)
            sensing = "estimator" if estimator else "true state"
            print(f"{count} robots, {sensing}: {1e3 * spent_s / flown_s:.0f} us")
    trials = drops(1024)
    for turn in "with compiling", "compiled":
        start = time.process_time()
        fly_quickly(twin, settings, RoundLaw(), trials)
        spent_us = 1e3 * (time.process_time() - start) / sum(each.duration_s for each in trials)
        print(f"{len(trials)} robots on the quick twin, {turn}: {spent_us:.2f} us")


if __name__ == "__main__":
    main()
