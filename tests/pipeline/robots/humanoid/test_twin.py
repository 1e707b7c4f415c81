"""The controller and the twin on the built-in robot, judged by MuJoCo's true state."""

import json
import subprocess
import sys

import mujoco
import numpy as np
import pytest
from scipy.optimize import minimize

from pipeline.config import load_config
from pipeline.gates.twin import twin_gates
from pipeline.gates.verdict import failed
from pipeline.robots import robot_of
from pipeline.robots.humanoid.baselines import CapturePoint, StepTimeSearch
from pipeline.robots.humanoid.body.reading import read_body
from pipeline.robots.humanoid.config import BodyConfig
from pipeline.robots.humanoid.control.settings import Settings
from pipeline.robots.humanoid.twin import HumanoidTwin, OnBoard
from robot.errors import BadInputError
from tests.pipeline.commands import ROOT
from zdp import Conditions, Trial

SPEEDS = (1.0, 0.3, 0.8)


def twin_of(*changes, controller=OnBoard, speeds=SPEEDS, **reading):
    config, mjcf = load_config("humanoid", changes), read_body(None, **reading).mjcf
    config = config.model_copy(update={"body": BodyConfig(mjcf=mjcf, speeds=speeds, push_n_s=30)})
    twin = HumanoidTwin(config, Settings.of(mjcf, speeds, config.twin.delay_s, 0.8))
    twin.controller = lambda count: controller(twin.settings, count)
    return twin


def run(twin, *trials, law=None, **conditions):
    return twin.run(twin.law_of(law or StepTimeSearch()), trials, Conditions(**conditions))


def test_it_walks_sidesteps_and_turns_as_commanded():
    twin = twin_of()
    commands = (1.0, 0.0, 0.0), (0.0, -0.3, 0.0), (0.3, 0.0, 0.8)
    traces = run(twin, *(Trial(4.0, ((0.0, each),)) for each in commands), randomise=True)
    for trace, command in zip(traces, commands, strict=True):
        assert twin.tracked(trace)[-3:] == pytest.approx(np.tile(command, (3, 1)), abs=0.05)
    # The same from the raw poses, over six steps.
    rows = round(6 * twin.step_s / 0.04)
    forward, sideways, (start, end) = (each.qpos[[-1 - rows, -1]] for each in traces)
    assert np.diff(forward[:, 0]) / (0.04 * rows) == pytest.approx(1.0, abs=0.06)
    assert np.diff(sideways[:, 1]) / (0.04 * rows) == pytest.approx(-0.3, abs=0.06)
    turned = 2 * (np.arctan2(end[6], end[3]) - np.arctan2(start[6], start[3]))
    assert turned / (0.04 * rows) == pytest.approx(0.8, abs=0.06)


def test_the_controller_sees_only_the_encoders_and_the_imu_and_finds_the_capture_point():
    errors_m = []

    class Blinded(OnBoard):
        def sense(self, state):
            model, data = state.model, mujoco.MjData(state.model)
            data.qpos, data.qvel = state.qpos[0], state.qvel[0]
            state.qpos[:, :7] = state.qvel[:, :6] = np.nan
            landed = super().sense(state)
            mujoco.mj_forward(model, data)
            mujoco.mj_subtreeVel(model, data)
            limbs, stepper = self._limbs, self._stepper
            arm = data.subtree_com[1] - data.site_xpos[limbs.soles[stepper._now.stance[0]]]
            momentum = data.subtree_angmom[1] / limbs.mass_kg + np.cross(
                arm, data.subtree_linvel[1]
            )
            toppling = np.array([momentum[1], -momentum[0]]) / limbs.height_m
            true = complex(*arm[:2] + toppling / stepper._pendulum.rate)
            errors_m.append(abs(stepper._capture_m[0] - true))
            return landed

    trial = Trial(1.6, ((0.0, 0.6),), ((0.7, (15.0, 15.0, 0.0)),))
    assert run(twin_of(controller=Blinded), trial, exact=True)[0].upright
    assert np.quantile(errors_m, 0.9) < 0.02


def test_nothing_but_the_motors_holds_it_up():
    class Limp(OnBoard):
        def control(self, state, eta):
            return 0 * super().control(state, eta)

    assert "pelvis" in str(run(twin_of(controller=Limp), Trial(1.5))[0].fall)


def test_no_motor_drives_its_joint_beyond_the_speed_limit_or_exceeds_its_torque():
    speeds, torques = [], []

    class Flailing(OnBoard):
        def control(self, state, eta):
            asked = self._stepper.act(eta)
            self._stepper.act = lambda _: asked._replace(torque_nm=1e3 * (np.arange(nu) == elbow))
            ctrl, data = super().control(state, eta), mujoco.MjData(state.model)
            data.qpos, data.qvel, data.ctrl = state.qpos[0], state.qvel[0], ctrl[0]
            mujoco.mj_forward(state.model, data)
            speeds.append(data.qvel[6 + elbow])
            torques.append(data.actuator_force[elbow])
            return ctrl

    twin = twin_of("twin.delay_s=0", controller=Flailing, speed_rad_s={"*elbow*": 6.0})
    nu, motor = twin.world().model.nu, twin.world().model.actuator("left_elbow")
    elbow = motor.id
    run(twin, Trial(0.08), exact=True)
    assert max(torques) == pytest.approx(motor.forcerange[1])
    assert max(torques[i] for i in np.flatnonzero(np.array(speeds) > 6)) < 1e-6
    assert max(speeds) < 9


def test_a_trial_is_the_same_alone_and_beside_one_that_falls():
    twin, trial = twin_of(), Trial(0.9, ((0.0, 0.5),), seed=3)
    felled, beside = run(twin, Trial(0.9, pushes=((0.0, 900.0),)), trial)
    assert felled.fall.time_s < 0.7
    np.testing.assert_allclose(beside.qpos, run(twin, trial)[0].qpos, atol=1e-6)


def test_a_manifests_controller_runs_alone_with_no_jax_or_ray():
    script = """if True:
        import json, sys
        import numpy as np
        sys.modules["jax"] = sys.modules["ray"] = None
        from pipeline.robots.humanoid.control.estimator import Readings
        from pipeline.robots.humanoid.control.settings import Settings
        from pipeline.robots.humanoid.control.stepping import Stepper

        settings = Settings.from_dict(json.load(sys.stdin))
        stepper, angles = Stepper(settings, 1), settings.limbs.posture[None]
        imu = np.eye(4)[:1], np.zeros((1, 3)), np.array([[0, 0, 9.81]])
        stepper.sense(Readings(angles, 0 * angles, *imu), np.zeros((1, 3)))
        print(json.dumps([np.ravel(each).tolist() for each in stepper.act(np.zeros((1, 3)))]))
    """
    settings = twin_of().settings
    stored = json.dumps(settings.to_dict())
    assert Settings.from_dict(json.loads(stored)) == settings
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=stored.encode(), cwd=ROOT
    )
    torque_nm, _, damping = np.array(json.loads(printed))
    assert (abs(torque_nm) <= settings.limbs.torque_nm[:, 1]).all() and (damping > 0).all()
    assert abs(torque_nm[settings.limbs.legs[0]]).max() > 10


def test_the_step_time_search_finds_scipys_optimum():
    p, law = twin_of().settings.pendulum, StepTimeSearch()
    z = np.array([0.2, 0.05, 0.0, 0.0, 0.05, 0.5, 0.1])
    gait = p.gait(z[5:])

    def cost(eta):
        step = p.landing_capture(gait, z[:2], z[4], p.step_s + eta[2]) - gait.offset - eta[:2]
        return np.sum((step - gait.step) ** 2 + law.offset * eta[:2] ** 2) + law.time * eta[2] ** 2

    best = minimize(cost, np.zeros(3))
    assert best.x[2] < -0.03
    assert law.law(p)(z[None])[0] == pytest.approx(best.x, abs=0.005)


def test_trials_push_from_every_side_and_stay_within_the_commands():
    standard = twin_of().standard
    pushes = np.array([each.pushes[0][1] for each in standard.hard_pushes(40, 0)])
    assert np.histogram(np.arctan2(pushes[:, 1], pushes[:, 0]), 4)[0].min() >= 8
    sizes = np.linalg.norm(pushes, axis=1) / standard.mass_kg
    assert 1 <= sizes.min() < 1.1 and 2.9 < sizes.max() <= 3
    commands = np.array([command for _, command in standard.endurance(3000, 10, 0).commands])
    assert commands.max(axis=0) == pytest.approx(SPEEDS, rel=0.1)
    assert commands.min(axis=0) == pytest.approx([-0.5, -0.3, -0.8], rel=0.1)


@pytest.mark.long
def test_the_gates_refuse_a_law_that_steps_too_short():
    counts = "drops=10", "pushes=10", "walks=1", "walk_steps=40"
    twin = twin_of(*(f"gates.twin.{each}" for each in counts))
    law = twin.law_of(CapturePoint(0.5, 0.5))
    gates = twin_gates(twin, twin.config.seeded_gates, law, None, lambda f, a: [*map(f, a)])
    assert {"twin_pushes", "twin_endurance"} <= set(failed(gates))


@pytest.mark.long
def test_commands_that_are_too_fast_get_slower_ones_that_are_held():
    def speed_gate(speeds):
        twin = twin_of(speeds=speeds)
        trials = twin.run(twin.law_of(StepTimeSearch()), twin.gate_trials(), Conditions())
        return twin, *twin.gates(trials)

    twin, gate = speed_gate((2.1, 0.3, 0.8))
    (advice,) = twin.advice([gate], None)
    assert not gate.passed and speed_gate(tuple(advice.changes.values()))[1].passed


@pytest.mark.long
def test_a_slow_body_gets_slower_commands_and_one_that_cannot_walk_is_told():
    asked = "gait.sideways_m_s=0.1", "gait.turning_rad_s=0.3"
    slow = robot_of(load_config("humanoid", [*asked, 'twin.speed_rad_s={"*hip_pitch"=2.2}']))
    forward, *others = slow.calibrated(None).config.body.speeds
    assert 0.2 <= forward < 1 and others == [0.1, 0.3]
    stiff = robot_of(load_config("humanoid", ['twin.speed_rad_s={"*"=0.1}']))
    with pytest.raises(BadInputError, match=r"does not hold any gait\.forward_m_s"):
        stiff.calibrated(None)
