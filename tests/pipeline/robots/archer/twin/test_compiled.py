from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pipeline.robots.archer.config.twin import NoiseConfig
from pipeline.robots.archer.twin import Trial, TwinConfig, fly
from pipeline.robots.archer.twin.compiled import Compiled
from pipeline.robots.archer.twin.laws import RoundLaw
from tests.pipeline.robots.archer.twin.nominal import SETTINGS
from tests.pipeline.robots.archer.twin.on_floats import flown_on_floats


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"tracker": "bezier", "stance": "attitude", "estimator": "fixed"},
        {"tracker": "pd", "stance": "by_velocity", "saturation": "scaled"},
        {"tracker": "pd", "stance": "spin_down", "saturation": "clipped"},
    ],
)
def test_the_compiled_loop_gives_the_torques_of_the_robots_own(changes):
    twin, settings = TwinConfig(noise=NoiseConfig(dropouts_per_s=3.0)), replace(SETTINGS, **changes)
    trial = Trial(2.5, yaw_rad=0.7, goals=((0.0, 0.3, -0.2),), seed=4)
    others = [Trial(0.5 * count, seed=count) for count in range(1, 5)]
    outcome = fly(twin, settings, RoundLaw(), [*others, trial], estimator=True, record_every=1)[-1]
    expected, learner = flown_on_floats(twin, settings, trial)
    assert learner.trim_rad != settings.trim_rad
    np.testing.assert_allclose(outcome.trace.torques_nm, expected, rtol=0, atol=1e-6)


def arithmetic(memory, given):
    x, y = given
    memory.total, memory.was = memory.total + x, np.where(x < y, memory.was ^ True, False)
    truths = x <= y, x > y, x >= y, x == y, x != y, (x > 0) & (y > 0), (x > 0) | memory.was
    limited = np.minimum(x, y), np.maximum(x, y), np.sqrt(abs(x)), np.where(x > 0, 2, y)
    return memory.total, -x * y, x**2, (x - 0.1) / y, *truths, *limited, 7.0


def test_arithmetic_is_numpys_to_the_bit_also_where_it_is_not_finite():
    rng = np.random.default_rng(0)
    own, compiled = (SimpleNamespace(total=0.0, was=True) for _ in range(2))
    batch = Compiled(compiled, 101)
    for call in range(6):
        given = rng.choice([0.0, 1.0, np.nan, np.inf, *rng.normal(size=4)], (2, 101))
        with np.errstate(all="ignore"):
            expected = np.broadcast_arrays(*arithmetic(own, given))
            np.testing.assert_array_equal(batch.run(arithmetic, given), expected, str(call))


def counts(memory, given):
    memory.calls += 1
    return given


@pytest.mark.parametrize(
    ("stage", "cause"),
    [
        (counts, "counts changes a constant"),
        (lambda _, given: [1.0 if given[0] > 0 else 0.0], "cannot branch"),
        (lambda _, given: [np.tan(given[0])], "tan cannot be compiled"),
    ],
)
def test_code_that_would_run_otherwise_when_compiled_is_refused(stage, cause):
    batch = Compiled(SimpleNamespace(calls=0), 1)
    with pytest.raises(TypeError, match=cause):
        for _ in range(3):
            batch.run(stage, np.ones((1, 1)))
