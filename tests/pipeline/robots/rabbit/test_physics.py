"""The twin against the equations of `Linkage`, which were derived without it."""

import re

import mujoco
import numpy as np
import pytest

from pipeline.config import load_config
from pipeline.robots import robot_of
from pipeline.robots.rabbit.baselines import Momentum
from pipeline.robots.rabbit.controller import TO_LINKS
from pipeline.robots.rabbit.model import FOOT_RADIUS_M, Linkage, leg_heights_m
from zdp import Conditions, Trial

TWIN = robot_of(load_config("rabbit")).twin()


def in_the_air(seed):
    model, rng = TWIN.world().model, np.random.default_rng(seed)
    data = mujoco.MjData(model)
    data.qpos = rng.uniform([-1, 2, -1, -1, 0.2, -1, 0.2], [1, 3, 1, 1, 2, 1, 2])
    data.qvel, data.ctrl = rng.normal(size=7), rng.uniform(-150, 150, 4)
    mujoco.mj_forward(model, data)
    return model, data


@pytest.mark.parametrize("stance", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_with_a_foot_pinned_mujoco_accelerates_as_lagranges_equations_do(stance, seed):
    model, data = in_the_air(seed)
    foot, change, mass = np.zeros((3, 7)), np.zeros((3, 7)), np.zeros((7, 7))
    mujoco.mj_jacSite(model, data, foot, None, stance)
    data.qvel[:2] -= (foot @ data.qvel)[::2]
    mujoco.mj_forward(model, data)
    mujoco.mj_jacDot(model, data, change, None, data.site_xpos[stance], model.site_bodyid[stance])
    for column, unit in zip(mass, np.eye(7), strict=True):
        mujoco.mj_mulM(model, data, column, unit)
    pinned = np.block([[mass, foot[::2].T], [foot[::2], np.zeros((2, 2))]])
    expected = np.linalg.solve(pinned, [*data.qfrc_smooth, *-change[::2] @ data.qvel])[2:7]

    to_links = TO_LINKS[stance]
    (inertia,), (bias,) = Linkage(20.0).dynamics(
        *(x[None, 2:] @ to_links.T for x in (data.qpos, data.qvel))
    )
    on_links = np.linalg.solve(to_links.T, [0, *data.ctrl])
    np.testing.assert_allclose(to_links @ expected, np.linalg.solve(inertia, on_links - bias), 1e-8)
    np.testing.assert_allclose(leg_heights_m(data.qpos[None])[1][0], data.site_xpos[:, 2], 1e-12)


def test_it_weighs_40_kg_and_nothing_but_the_ground_pushes_it():
    model, data = in_the_air(0)
    assert model.body_subtreemass[1] == pytest.approx(40)
    force = np.zeros(7)
    mujoco.mj_mulM(model, data, force, data.qacc)
    assert (force + data.qfrc_bias)[:3] == pytest.approx([0, 0, 0], abs=1e-9)
    data.ctrl = 1e4
    mujoco.mj_forward(model, data)
    assert data.actuator_force == pytest.approx([150] * 4)


def test_the_published_law_reaches_its_speed_upright_and_level_on_one_foot_at_a_time():
    law, settings = TWIN.law_of(Momentum()), TWIN.settings
    (trace,) = TWIN.run(law, [Trial(5.0, ((0.0, 0.8),))], Conditions(exact=True))
    assert trace.upright and trace.speeds_m_s[-5:] == pytest.approx(0.8, abs=0.03)
    assert np.diff(trace.steps.time_s) == pytest.approx(settings.step_s, abs=0.02)
    steady = trace.qpos[trace.time_s > 2]
    feet_m = leg_heights_m(steady)[1] - FOOT_RADIUS_M
    assert np.abs(steady[:, 2]).max() < 0.03 and np.abs(feet_m.min(axis=1)).max() < 0.003
    assert feet_m.max() == pytest.approx(settings.lift_m, abs=0.01)


@pytest.mark.parametrize("change", ["body.friction=0.1", "body.torque_limit_nm=50"])
def test_ice_and_weak_motors_fell_it_and_it_says_how(change):
    twin = robot_of(load_config("rabbit", [change])).twin()
    (trace,) = twin.run(
        twin.baseline("clipped")(), [Trial(4.0, ((0.0, 1.0),))], Conditions(exact=True)
    )
    assert re.fullmatch(
        r"falls at \d\.\d s, in step \d+: (the hip|a knee|the torso) .+", str(trace.fall)
    )
