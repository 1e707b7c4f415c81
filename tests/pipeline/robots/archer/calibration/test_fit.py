"""The fit, on hops that SciPy integrates in a vertical plane from known figures."""

from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from pipeline.robots.archer.calibration.fit import fit as fit_with_trims
from pipeline.robots.archer.calibration.selection import held_out, lack_of_excitation, steady
from pipeline.robots.archer.twin import Hops

G, MASS, LEG, STIFFNESS, FLIGHT, INERTIA, COUPLING = 9.81, 5.0, 0.31, 8200.0, 0.42, 0.06, 0.4
TRIM = (0.021, -0.013)


def fit(*arguments):
    return fit_with_trims(*arguments)[0]


def planar_hop(angle, speed):
    """Travel, next speed, flight time, and the leg's angle and rate at lift-off."""
    gyration = INERTIA / MASS
    lowered = 2 * G * LEG * (1 - np.cos(angle))
    down = np.sqrt((G * FLIGHT / 2) ** 2 + COUPLING * (lowered - speed**2))
    turning = LEG * (speed * np.cos(angle) + down * np.sin(angle)) / (LEG**2 + gyration)

    def rates(_, state):
        r, q, dr, dq = state
        radial = r * dq**2 - G * np.cos(q) + STIFFNESS / MASS * (LEG - r)
        return dr, dq, radial, (G * r * np.sin(q) - 2 * r * dr * dq) / (r**2 + gyration)

    def lift_off(_, state):
        return state[0] - LEG

    lift_off.terminal, lift_off.direction = True, 1
    start = LEG, angle, speed * np.sin(angle) - down * np.cos(angle), turning
    _, q, dr, dq = solve_ivp(rates, (0, 1), start, events=lift_off, rtol=1e-8, atol=1e-10).y[:, -1]
    out, up = dr * np.sin(q) + LEG * dq * np.cos(q), dr * np.cos(q) - LEG * dq * np.sin(q)
    return LEG * (np.sin(q) - np.sin(angle)) + out * 2 * up / G, out, 2 * up / G, q, dq


def lean_and_yaw(angle, heading, yaw):
    """As the robot's own axes show a trimmed leg at this angle."""
    tilt = Rotation.from_rotvec(angle * np.array([-heading[1], heading[0], 0]))
    trim = Rotation.from_euler("XY", [-TRIM[1], TRIM[0]])
    roll, pitch, yaw = (tilt * Rotation.from_euler("z", yaw) * trim).as_euler("XYZ")
    return np.array([pitch, -roll]), yaw


@pytest.fixture(scope="module")
def hops():
    rng, rows = np.random.default_rng(0), []
    for _ in range(60):
        speed, bearing, yaw = rng.uniform(0, 0.9), *rng.uniform(-np.pi, np.pi, 2)
        angle = -0.15 * speed + rng.uniform(-0.05, 0.05)
        heading = np.array([np.cos(bearing), np.sin(bearing)])
        travel, out, flight, q, dq = planar_hop(angle, speed)
        lean, own_yaw = lean_and_yaw(angle, heading, yaw)
        lift_off, later = (lean_and_yaw(q + dt * dq, heading, yaw)[0] for dt in (0, 1e-6))
        known = {
            "lean_rad": lean,
            "yaw_rad": own_yaw,
            "height_m": LEG * np.cos(angle),
            "velocity_m_s": speed * heading,
            "vertical_speed_m_s": G * FLIGHT / 2,
            "flight_s": flight,
            "liftoff_lean_rad": lift_off,
            "liftoff_lean_rate_rad_s": (later - lift_off) / 1e-6,
            "next_position_m": travel * heading,
            "next_velocity_m_s": out * heading,
        }
        rows.append([known.get(field.name, np.zeros(2)) for field in fields(Hops)])
    return Hops(*map(np.array, zip(*rows, strict=True)))


def test_known_figures_and_trim_are_recovered_at_any_yaw(hops):
    calibration = fit(hops, MASS, len(hops))
    model = calibration.model
    assert model.leg_length_m == pytest.approx(LEG, rel=0.002)
    assert model.stiffness_n_m == pytest.approx(STIFFNESS, rel=0.02)
    assert model.flight_time_s == pytest.approx(FLIGHT, rel=0.002)
    assert model.inertia_kg_m2 == pytest.approx(INERTIA, rel=0.05)
    assert model.energy_coupling == pytest.approx(COUPLING, abs=0.02)
    assert model.trim_rad == pytest.approx(TRIM, abs=5e-5)
    assert calibration.held_out_error.velocity_m_s < 1e-3


def test_held_out_hops_move_the_error_and_not_the_model(hops):
    spoiled = hops.next_velocity_m_s + held_out(len(hops))[:, None] * [0.3, 0.4]
    calibration = fit(replace(hops, next_velocity_m_s=spoiled), MASS, len(hops))
    assert calibration.model == fit(hops, MASS, len(hops)).model
    assert calibration.held_out_error.velocity_m_s == pytest.approx(0.5, abs=0.002)


def test_a_few_pushes_hardly_move_the_fit(hops):
    pushed = hops.next_velocity_m_s.copy()
    pushed[[0, 13, 28]] += [0.6, 0.0]
    model = fit(replace(hops, next_velocity_m_s=pushed), MASS, len(hops)).model
    # Plain least squares would move the trim by 0.6 * 3 / 45 m/s over 8 m/s a radian: 0.005 rad.
    assert model.trim_rad == pytest.approx(TRIM, abs=6e-4)
    assert model.stiffness_n_m == pytest.approx(STIFFNESS, rel=0.1)


def test_hops_that_break_the_models_assumptions_are_left_out(hops):
    odd = hops[np.arange(len(hops))]
    odd.lean_rate_rad_s[1] = 1.0
    odd.vertical_speed_m_s[2] /= 2
    odd.height_m[3] += 0.1
    assert odd[steady(odd)].flight_s.tolist() == np.delete(hops.flight_s, [1, 2, 3]).tolist()


def test_each_lack_of_excitation_is_named(hops):
    assert lack_of_excitation(hops) is None
    assert "only 10 are steady" in lack_of_excitation(hops[:10])
    cruising = replace(hops, velocity_m_s=0.5 + 0.05 * hops.velocity_m_s)
    assert "velocity varies by only" in lack_of_excitation(cruising)
    collinear = replace(hops, lean_rad=TRIM - 0.3 * hops.velocity_m_s)
    assert "lean follows the velocity" in lack_of_excitation(collinear)
