"""The twin against the figures of the lab's own model, and against conservation laws."""

from dataclasses import fields

import mujoco
import numpy as np
import pytest

from pipeline.robots.archer.config.twin import BodyConfig, SpreadConfig
from pipeline.robots.archer.twin import (
    ControllerConfig,
    Hops,
    Trace,
    Trial,
    TwinConfig,
    fly,
    hops_of,
    measure_trim,
)
from pipeline.robots.archer.twin.laws import RaibertLaw, RoundLaw
from pipeline.robots.archer.twin.model import build_model, randomised
from pipeline.robots.archer.twin.plant import Plant
from pipeline.robots.archer.twin.trial import Ground, Push
from robot import archer, wheels
from robot.errors import BadInputError
from tests.pipeline.robots.archer.twin.nominal import TWIN

# The controller that the lab's model was measured under.
PAPERS = ControllerConfig(tracker="pd", stance="spin_down", saturation="scaled")
SETTINGS = PAPERS.settings((-0.0256, -0.0026), TWIN.torque_limit_nm)
HIGH_UP = Trial(height_m=50.0)


@pytest.fixture(scope="module")
def in_place():
    return fly(TWIN, SETTINGS, RaibertLaw(), [Trial(6.0, yaw_rad=2.0)], record_every=1)[0].trace


def test_it_hops_like_the_labs_model(in_place):
    last = hops_of(in_place)[-2:]
    assert last.stance_s + last.flight_s == pytest.approx(0.62, abs=0.015)
    assert last.vertical_speed_m_s == pytest.approx(2.5, abs=0.03)
    assert in_place.position_m[-1000:, 2].max() == pytest.approx(0.66, abs=0.01)


def test_the_trim_is_the_labs():
    assert measure_trim(TWIN, PAPERS) == pytest.approx((-0.026, -0.003), abs=6e-4)


def test_the_trim_turns_with_the_body(in_place):
    assert in_place.distance_m[-2000:].max() < 0.01
    last = hops_of(in_place, SETTINGS.trim_rad)[-2:]
    assert last.yaw_rad == pytest.approx(2.0, abs=0.01)
    assert np.abs(last.lean_rad).max() < 1e-3


def test_a_twin_that_cannot_hop_has_no_trim():
    with pytest.raises(BadInputError, match="cannot hop in place"):
        measure_trim(TwinConfig(body=BodyConfig(leg_force_limit_n=40.0)), PAPERS)


def test_the_hop_map_is_that_of_the_labs_model():
    dither = iter(np.random.default_rng(0).uniform(-0.015, 0.015, (20, 2)).repeat(630, axis=0))
    trial = Trial(12.0, height_m=0.665)
    (flown,) = fly(TWIN, SETTINGS, lambda z: RoundLaw()(z) + next(dither), [trial], record_every=1)
    hops = hops_of(flown.trace, SETTINGS.trim_rad)[3:]
    before = np.column_stack([hops.lean_rad.ravel(), hops.velocity_m_s.ravel()])
    travel = hops.next_position_m - hops.position_m
    after = np.column_stack([travel.ravel(), hops.next_velocity_m_s.ravel()])
    np.testing.assert_allclose(
        np.linalg.lstsq(before, after)[0].T, [[4.70, 1.16], [8.76, 2.06]], rtol=0.07
    )


def changed(trace, rows=slice(None), **columns):
    kept = {field.name: getattr(trace, field.name)[rows] for field in fields(trace)}
    return Trace(**{**kept, **columns})


def test_hops_ignore_chatter_and_skip_gaps(in_place):
    whole = hops_of(in_place)
    landing = round(whole.time_s[2] * 1e3)
    chatter = in_place.contact.copy()
    chatter[landing + 5 : landing + 15] = False
    assert hops_of(changed(in_place, contact=chatter)).stance_s.tolist() == whole.stance_s.tolist()
    gap = np.delete(np.arange(len(chatter)), slice(landing + 200, landing + 300))
    assert hops_of(changed(in_place, gap)).time_s.tolist() == np.delete(whole.time_s, 2).tolist()
    assert len(hops_of(changed(in_place, slice(50)))) == 0
    assert len(hops_of(changed(in_place, slice(0)))) == 0
    assert len(Hops.join([whole, whole[:2]])) == len(whole) + 2


def test_allocated_torque_turns_the_body_the_way_that_was_asked():
    for axis, inertia in enumerate(archer.INERTIA_KG_M2):
        plant = Plant(TWIN, HIGH_UP)
        for _ in range(20):
            state = plant.step(wheels.allocate(tuple(0.5 * np.eye(3)[axis])))
        assert state.rate_rad_s[axis] == pytest.approx(0.5 * 0.02 / inertia, rel=0.1)


def test_torque_is_clipped_and_fades_with_speed_but_still_brakes():
    plant = Plant(TWIN, HIGH_UP)
    spin = [plant.step((5.0, 5.0, 5.0)).wheel_speeds_rad_s[0] for _ in range(1200)]
    assert spin[99] == pytest.approx(0.1 / archer.WHEEL_SPIN_INERTIA_KG_M2, rel=0.06)
    assert 590 < spin[-1] <= 600
    assert plant.step((-1.0, -1.0, -1.0)).wheel_speeds_rad_s[0] < spin[-1] - 0.8


def test_a_push_adds_its_impulse():
    plant = Plant(TWIN, Trial(height_m=50.0, pushes=(Push(0.02, (3.0, -1.0)),)))
    for _ in range(200):
        plant.step((0.0, 0.0, 0.0))
    mujoco.mj_subtreeVel(plant.model.mj, plant.data)
    momentum = archer.MASS_KG * plant.data.subtree_linvel[plant.model.torso, :2]
    assert momentum == pytest.approx((3.0, -1.0), rel=1e-3)


def test_randomised_robots_differ_within_the_spread():
    nominal, spread = build_model(TWIN, Ground()), TWIN.spread

    def figures(model):
        mj, torso = model.mj, model.torso
        shares = mj.body_mass[torso], mj.actuator_gainprm[0, 0], mj.geom_friction[0, 0]
        return np.array([*shares, model.torque_limit_nm, 1 + mj.body_ipos[torso, 2]])

    before = figures(nominal)
    drawn = np.array([figures(randomised(nominal, spread, seed)) for seed in range(40)])
    limits = [spread.mass, spread.stiffness, spread.friction, spread.torque_limit]
    reach = np.abs(drawn / before - 1).max(axis=0) / [*limits, spread.centre_of_mass_m]
    assert ((reach > 0.8) & (reach <= 1)).all()
    assert figures(nominal).tolist() == before.tolist()


def test_another_friction_leaves_the_height_of_a_hop_in_place_alone():
    spread = SpreadConfig(mass=0, centre_of_mass_m=0, stiffness=0, friction=0.3, torque_limit=0)
    twin, trials = (
        TWIN.model_copy(update={"spread": spread}),
        [Trial(2.5, seed=s) for s in (0, 3, 4)],
    )
    frictions = [
        randomised(build_model(twin, Ground()), spread, s).mj.geom_friction for s in (0, 3, 4)
    ]
    assert np.ptp([each[0, 0] for each in frictions]) > 0.3
    (nominal,) = fly(twin, SETTINGS, RaibertLaw(0.1, 0.22), trials[:1])
    for outcome in fly(twin, SETTINGS, RaibertLaw(0.1, 0.22), trials, randomise=True):
        highest_m = [each.trace.position_m[:, 2].max() for each in (outcome, nominal)]
        assert highest_m[0] == pytest.approx(highest_m[1], abs=0.01)
