"""The twin against the equations in `linkage.py`, which were derived without it."""

from dataclasses import replace

import mujoco
import numpy as np
import pytest

from pipeline.config import load_config
from pipeline.robots.rabbit import measures
from pipeline.robots.rabbit.laws import HAND_MADE, Momentum
from pipeline.robots.rabbit.twin.controller import TO_LINKS, Settings
from pipeline.robots.rabbit.twin.linkage import Linkage
from pipeline.robots.rabbit.twin.model import FOOT_RADIUS_M, build_model, profile
from pipeline.robots.rabbit.twin.outcome import joints_of
from pipeline.robots.rabbit.twin.trial import Ground, Trial
from pipeline.robots.rabbit.twin.walk import walk
from pipeline.twin import Conditions

CONFIG = load_config("rabbit")
SETTINGS = Settings.of(CONFIG)
LAW = HAND_MADE["clipped"].law(SETTINGS)


def walked(*trials, law=LAW, conditions=None, **body):
    body = CONFIG.body.model_copy(update=body)
    return walk(body, SETTINGS, law, trials, conditions or Conditions(exact=True))


def in_the_air(seed):
    model, rng = build_model(CONFIG.body, Ground()), np.random.default_rng(seed)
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
    np.testing.assert_allclose(joints_of(data.qpos)[[3, 5]], data.site_xpos[:, ::2], atol=1e-12)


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
    (outcome,) = walked(Trial(5.0, ((0.0, 0.8),)), law=Momentum().law(SETTINGS))
    assert outcome.upright and outcome.speeds_m_s[-5:] == pytest.approx(0.8, abs=0.03)
    assert np.diff(outcome.touchdowns.time_s) == pytest.approx(SETTINGS.step_s, abs=0.02)
    steady = outcome.poses[outcome.time_s > 2]
    feet_m = joints_of(steady)[:, [3, 5], 1] - FOOT_RADIUS_M
    assert np.abs(steady[:, 2]).max() < 0.03 and np.abs(feet_m.min(axis=1)).max() < 0.003
    assert feet_m.max() == pytest.approx(SETTINGS.lift_m, abs=0.01)


@pytest.mark.parametrize("body", [{"friction": 0.1}, {"torque_limit_nm": 50.0}])
def test_ice_and_weak_motors_fell_it(body):
    assert not walked(Trial(4.0, ((0.0, 1.0),)), **body)[0].upright


def test_a_push_gives_its_impulse():
    flying = Trial(0.4, pushes=((0.0, 20.0),), drop_m=3.0)
    model = build_model(CONFIG.body, Ground())
    data, places = mujoco.MjData(model), []
    for data.qpos in walked(flying)[0].poses[3:5]:
        mujoco.mj_forward(model, data)
        places.append(data.subtree_com[1, 0])
    assert np.diff(places).item() / 0.04 == pytest.approx(20 / 40, abs=0.03)


@pytest.mark.parametrize("ground", [Ground(0.1), Ground(-0.1), Ground(0.0, 0.03, 5)])
def test_the_ground_is_where_its_profile_says(ground):
    model = build_model(CONFIG.body, ground)
    data, found = mujoco.MjData(model), np.zeros(1, np.int32)
    mujoco.mj_forward(model, data)
    for x in (0.45, 0.6, 1.3, 7.9):
        depth_m = mujoco.mj_ray(model, data, (x, 0, 5), (0, 0, -1), None, 1, -1, found)
        assert 5 - depth_m == pytest.approx(np.interp(x, *profile(ground).reshape(-1, 2).T))


def test_a_trial_is_the_same_alone_and_beside_one_that_falls():
    trial, random = replace(measures.drops(1, 3)[0], duration_s=1.5), Conditions(randomise=True)
    felled, beside = walked(Trial(3.0, pushes=((0.1, -200.0),)), trial, conditions=random)
    assert beside.upright and not felled.upright
    np.testing.assert_allclose(beside.poses, walked(trial, conditions=random)[0].poses, atol=1e-6)


def test_a_law_that_is_not_finite_falls_at_once():
    (outcome,) = walked(Trial(3.0), law=lambda z: np.full((len(z), 1), np.nan))
    assert not outcome.upright and outcome.figures()["duration_s"] == 0
