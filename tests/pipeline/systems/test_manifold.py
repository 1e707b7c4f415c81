"""A manifold that the machine cannot follow is named before training, with a cost that mends it."""

import pytest

import zdp
from pipeline.systems.manifold import InfeasibleManifoldError, check_manifold, demand
from robot.errors import BadInputError
from tests.pipeline.systems import machines
from tests.pipeline.systems.files import load


def wheel(**changes):
    return type("Wheel", (machines.ReactionWheel,), changes)()


@pytest.mark.parametrize("weights", [(10.0, 1.0, 1e-3), (1.0, 0.1, 1e-3)])
def test_a_complex_pair_is_refused_with_a_weight_that_makes_the_manifold_feasible(weights):
    with pytest.raises(InfeasibleManifoldError, match=r"complex pair.*Add \S+ \* lean") as refusal:
        check_manifold(wheel(weights=weights))
    name, added = refusal.value.added
    names = [each.name for each in machines.ReactionWheel.actuated]
    mended = wheel(weights=[w + added * (i == names.index(name)) for i, w in enumerate(weights)])
    check_manifold(mended)
    assert max(demand(mended, mended.lqr)) < 1 and not mended.lqr.parts_a_pair


def test_a_region_that_is_too_wide_is_warned_of_with_a_width_that_is_not(capsys):
    check_manifold(wheel(weights=(110.0, 1.0, 1e-3), region=zdp.Region.box(2000.0)))
    factor = float(capsys.readouterr().err.partition("try a region ")[2].split()[0])
    narrower = wheel(weights=(110.0, 1.0, 1e-3), region=zdp.Region.box(2000.0 * factor))
    check_manifold(narrower)
    assert not capsys.readouterr().err and max(demand(narrower, narrower.lqr)) < 1.05


def test_an_angle_that_nothing_depends_on_is_to_be_left_out():
    with pytest.raises(BadInputError, match=r"no weight on a motion of wheel.*leave it out"):
        load(f"{machines.__file__}:WheelWithItsAngle")
