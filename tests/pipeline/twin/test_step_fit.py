"""The step map's fit, against maps that are known and against a robot that is no hopper."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import zdp
from zdp_core.step_map import StepMap


def turning(count, seed=0, gain=6.0):
    """Steps in the plane, where the hidden spin follows the velocity and also the lean."""
    rng = np.random.default_rng(seed)
    lean, velocity, noise = 0.1 * rng.normal(size=(2, count)), *rng.normal(size=(2, 2, count)) / 2
    spin, height = 0.5 * velocity + 3 * lean + 0.2 * noise, rng.uniform(1.5, 2.5, (1, count))
    after = gain * height / 2 * lean + (1.5 - 0.2 * (velocity**2).sum(0)) * velocity + 0.4 * spin
    return zdp.Steps(
        {"lean": lean},
        {"velocity": velocity},
        {"spin": spin, "height": height},
        {"next": after, "time": 0.2 * height + (lean * velocity).sum(0)},
    )


def test_the_hidden_state_is_not_put_down_to_the_lean():
    steps = turning(3000)
    fit, blind = zdp.fit_steps(steps), zdp.fit_steps(steps._replace(hidden={}))
    assert fit.map.slope("next", "lean") == pytest.approx(6.0, abs=0.05)
    assert blind.map.slope("next", "lean") == pytest.approx(7.2, abs=0.2)
    assert fit.map.slope("next", "velocity") == pytest.approx(1.5 + 0.4 * 0.5, abs=0.02)
    for without, told in fit.errors(turning(200, seed=1)).values():
        assert told < 0.003 < 0.05 < without


def test_the_map_turns_with_the_world_and_is_the_same_in_jax_and_after_storing():
    full, steps = zdp.fit_steps(turning(200)).full, turning(5, seed=1)
    before = {**steps.eta, **steps.z, **steps.hidden}
    mirror = np.array([[0.6, 0.8], [0.8, -0.6]])
    turned = full({k: mirror @ v if len(v) == 2 else v for k, v in before.items()})
    np.testing.assert_allclose(turned["next"], mirror @ full(before)["next"], atol=1e-12)
    stored = StepMap.from_rows(full.inputs, full.outputs, 3, full.rows(), full.centres)
    for name, value in jax.jit(stored)(before).items():
        np.testing.assert_allclose(value, full(before)[name], atol=1e-5)


def test_a_few_steps_of_another_robot_correct_the_map():
    fit, logged = zdp.fit_steps(turning(1000)), turning(60, seed=2, gain=5.0)
    corrected = fit.corrected(logged._replace(after={"next": logged.after["next"]}))
    assert corrected.slope("next", "lean") == pytest.approx(5.0, abs=0.1)
    assert [row[-1] for row in corrected.rows()] == [row[-1] for row in fit.map.rows()]


def test_a_walker_with_no_symmetry_gets_an_ordinary_polynomial():
    def walked(count, seed):
        angle, rate = np.random.default_rng(seed).uniform((-0.3, 0.0), (0.0, 1.5), (count, 2)).T

        def swing(_, x):
            return np.append(x[count:], 12 * np.sin(x[:count]))

        end = solve_ivp(swing, (0, 0.3), np.append(angle, rate), rtol=1e-9, atol=1e-9).y[:, -1]
        return zdp.Steps(
            {"leg": angle[None]}, {"rate": rate[None]}, {}, {"rate": end[None, count:]}
        )

    steps, unseen = zdp.Steps.join([walked(100, 0), walked(100, 1)]), walked(50, 2)
    linear, cubic = (zdp.fit_steps(steps, degree).errors(unseen)["rate"][0] for degree in (1, 3))
    assert cubic < 1e-4 < 1e-3 < linear


def test_too_few_or_broken_steps_are_refused():
    with pytest.raises(zdp.BadInputError, match="needs 64 steps, not 20"):
        zdp.fit_steps(turning(20))
    steps = turning(200)
    steps.after["time"][0, 7] = np.nan
    with pytest.raises(zdp.BadInputError, match="not finite"):
        zdp.fit_steps(steps)


def test_an_offset_within_the_noise_is_taken_out_and_a_real_one_stays():
    angle, speed, noise = np.random.default_rng(0).normal(size=(3, 1, 200))
    after = {"speed": speed - 2 * angle + 0.05 * noise, "time": 0.5 + 0.05 * noise}
    steps = zdp.Steps({"angle": angle}, {"speed": speed}, {}, after)
    origin = {"angle": np.zeros(1), "speed": np.zeros(1)}
    rests, raw = (zdp.fit_steps(steps, keep_offset=keep).map(origin) for keep in (False, True))
    assert abs(rests["speed"]) < 1e-15 < 1e-4 < abs(raw["speed"])
    assert rests["time"] == raw["time"] == pytest.approx(0.5, abs=0.02)


def test_a_pair_that_does_not_turn_with_the_world_is_fitted_exactly(capsys):
    rng = np.random.default_rng(0)
    joint, rate = rng.normal(size=(2, 2, 400))
    after = {"rate": rng.normal(size=(2, 4)) @ np.vstack([joint, rate])}
    steps = zdp.Steps({"joint": joint}, {"rate": rate}, {}, after)
    assert zdp.fit_steps(steps).errors(steps)["rate"][0] < 1e-9
    assert not capsys.readouterr().err
    zdp.fit_steps(steps, symmetric=True)
    assert "the step map misses rate" in capsys.readouterr().err


def test_the_fit_finds_the_steady_motion_of_a_lopsided_robot():
    angle, speed = np.random.default_rng(0).normal(size=(2, 1, 300)) / 4
    lean = angle - 0.1
    after = {"speed": speed - 2 * lean + lean**2, "travel": 0.4 * (speed - 0.05) - lean}
    fit = zdp.fit_steps(zdp.Steps({"angle": angle}, {"speed": speed}, {}, after))
    centred, point = fit.about_fixed_point(at_rest=["travel"])
    assert point == pytest.approx({"angle": 0.1, "speed": 0.05}, abs=1e-3)
    at_origin = centred({"angle": np.zeros(1), "speed": np.zeros(1)})
    assert max(abs(each.item()) for each in at_origin.values()) < 1e-8
    leaning = centred({"angle": np.full(1, 0.1), "speed": np.zeros(1)})
    assert leaning["speed"].item() == pytest.approx(-0.19, abs=0.002)
    with pytest.raises(zdp.BadInputError, match="at_rest has 'trave'"):
        fit.about_fixed_point(["trave"])
