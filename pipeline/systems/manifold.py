"""Whether LQR's manifold, which training starts from, is one that the machine can follow."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from pipeline.progress import note
from robot.errors import BadInputError
from zdp_core import System, scales
from zdp_core.lqr import Lqr
from zdp_core.sampling import Stream, draw
from zdp_core.stability import converged, lqr_law, on_manifold, run_saturated_lqr

# Training bends the manifold, so it can make up for this much more than the machine has.
_BEARABLE = 2.0
_SAMPLES, _FEWEST_RECOVERED = 128, 0.9
_SIZES = (1, 2, 5)


class Demand(NamedTuple):
    """The most that eta = S z asks over the region, as multiples of the bounds and the outputs."""

    of_inputs: float
    of_outputs: float


class InfeasibleManifoldError(BadInputError):
    """`added` has the coordinate, and the weight on its square, that would mend the cost."""

    def __init__(self, message: str, added: tuple[str, float]) -> None:
        super().__init__(message)
        self.added = added


def check_manifold(system: System) -> None:
    """Refuse a cost whose manifold cannot be followed, if another would do. Warn of the rest.

    A system with a first policy of its own does not start from this manifold, and is left alone.
    """
    if type(system).initial_policy is not System.initial_policy:
        return
    asked = demand(system, system.lqr)
    if max(asked) <= _BEARABLE or _recovered(system) >= _FEWEST_RECOVERED:
        return
    needs = (
        f"Over the region, LQR's manifold needs {asked.of_inputs:.2g} times the input bounds and "
        f"{asked.of_outputs:.2g} times the output region, and LQR does not recover from all of it."
    )
    if system.lqr.parts_a_pair and (added := _mending_weight(system)):
        name, weight = added
        raise InfeasibleManifoldError(
            f"{system.name} cannot be trained with this cost. LQR's slowest modes are a complex "
            f"pair, which z has no room for, so the manifold is made of a faster mode. {needs} "
            f"Add {weight:g} * {name}**2 to the cost: the slow modes are then real, and the "
            "machine can follow them.",
            added,
        )
    note(f"warning: {needs} If the gates refuse, try a region {1 / max(asked):.2g} times as wide.")


def demand(system: System, lqr: Lqr) -> Demand:
    lower, upper = map(np.asarray, system.input_bounds(jnp.zeros(system.state_size)))
    reach = system.region.half_widths
    inputs = np.abs(lqr.gain @ lqr.manifold) @ reach / np.minimum(-lower, upper)
    outputs = np.abs(lqr.slope) @ reach / system.output_region.half_widths
    return Demand(float(inputs.max()), float(outputs.max()))


def _recovered(system: System) -> float:
    """The fraction of the manifold from which LQR converges within the bounds."""
    z = jax.jit(lambda: draw(system, 0, Stream.PRETRAINING, 0, jnp.arange(_SAMPLES))[0])()
    starts = on_manifold(system, lqr_law(system), np.asarray(z))
    with np.errstate(all="ignore"):
        loop = run_saturated_lqr(system, starts, 2 * scales.run_length(system, 0.01))
    return float(converged(system, loop, 0.1).mean())


def _mending_weight(system: System) -> tuple[str, float] | None:
    """The smallest round weight on one coordinate that gives a manifold with room to spare."""
    lqr, names = system.lqr, [each.name for each in (*system.actuated, *system.unactuated)]
    if lqr.commands:
        return None
    widths = np.concatenate([system.output_region.half_widths, system.region.half_widths])
    found = []
    for name, row, width in zip(names, lqr.coordinates, widths, strict=True):
        usual = lqr.largest_value(system.region) / width**2
        powers = int(np.floor(np.log10(usual))) + np.arange(-7.0, 3.0)
        for power, size in itertools.product(powers, _SIZES):
            weight = float(f"{size}e{power:.0f}")
            changed = _with_more_cost(lqr, weight * np.outer(row, row))
            if changed and _has_room(system, changed):
                found.append((weight * width**2, name, weight))
                break
    return min(found)[1:] if found else None


def _has_room(system: System, lqr: Lqr) -> bool:
    """The manifold's modes must also be clearly the slower ones, or errors would linger."""
    last_slow, first_fast = np.log(lqr.modes[lqr.unactuated_size - 1 :][:2] + 1e-300)
    return not lqr.parts_a_pair and first_fast < 2 * last_slow and max(demand(system, lqr)) < 1


def _with_more_cost(lqr: Lqr, added: np.ndarray) -> Lqr | None:
    """LQR for the cost plus x^T added x. The cost's own weights follow from Riccati's equation."""
    a, b, value, curvature = lqr.a, lqr.b, lqr.value, lqr.input_curvature
    r = curvature - b.T @ value @ b
    s = (curvature @ lqr.gain - b.T @ value @ a).T
    q = value - a.T @ value @ a + lqr.gain.T @ curvature @ lqr.gain + added
    try:
        value = scipy.linalg.solve_discrete_are(a, b, (q + q.T) / 2, (r + r.T) / 2, s=s)
        curvature = r + b.T @ value @ b
        gain = np.linalg.solve(curvature, b.T @ value @ a + s.T)
        changed = replace(lqr, gain=gain, value=value, input_curvature=curvature)
        _ = changed.slope
    except (np.linalg.LinAlgError, ValueError):
        return None
    return changed
