"""A check of the bounds against what they stand for, at sampled states.

The bounds are made from translations of the system's code and of the policy's file. Here the code
itself and the file's own runtime are asked, so that a mistranslation gives no proof. Samples can
miss a narrow fault, so this is a second guard, and no part of the proof.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zdp_core.proof.bounds import enclose
from zdp_core.proof.closed_loop import ClosedStep, batched_under
from zdp_core.proof.graph import Graph
from zdp_core.proof.network_bounds import enclose_network
from zdp_core.region import Region
from zdp_core.stability import Law

RunTasks = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

# The bounds hold for the step in real numbers, and a system may compute parts of it in float32.
_TOLERANCE = 1e-5
_STATES, _SINGLE_ROWS = 1024, 64


class _Samples(NamedTuple):
    """Points, a box around each, and the real values at the points."""

    points: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    values: np.ndarray


def cross_check(
    step: ClosedStep, network: Graph, law: Law, bounds: Region, run_tasks: RunTasks
) -> str:
    """What disagrees, or "". `law` runs the file that `network` was read from.

    The bounds are computed in a task, where the search has compiled them already.
    """
    size, widths = step.starts.size, bounds.half_widths
    rng = np.random.default_rng(0)
    scales = np.minimum(10 ** rng.uniform(-2, 2, (_STATES, 1)), 1)
    states = bounds.limit(widths * scales * rng.uniform(-1, 1, (_STATES, len(widths))))
    half = widths * 10 ** rng.uniform(-9, -2, (_STATES, 1))
    lower, upper = (
        states - half * rng.random(states.shape),
        states + half * rng.random(states.shape),
    )

    inputs = [step.whole(each[:, :size]) for each in (states, lower, upper)]
    z = inputs[0].astype(np.float32)
    # A runtime may take another way for the single rows that a robot gives it.
    etas = np.vstack([*(law(row[None]) for row in z[:_SINGLE_ROWS]), law(z[_SINGLE_ROWS:])])
    of_file = _Samples(inputs[0], inputs[1], inputs[2], etas)
    values = batched_under(partial(_real_step, step), law, len(step.system.actuated))(states)

    names = [f"the next {each.name}" for each in step.coordinates]
    names += ["the input"] * 2 * step.system.input_size + ["whether the model covers the step"]
    task = partial(_mismatch, step.graph, network, names, size)
    return str(run_tasks(task, [(of_file, _Samples(states, lower, upper, values))])[0])


def _real_step(step: ClosedStep, psi: Callable[[Any], Any], state: Any) -> Any:
    """Through the system's own `track` and `step`, with none of the proof's short cuts."""
    system, size = step.system, step.starts.size
    z = step.whole(state[:size])
    x = system.to_state(psi(z) + (state[size:] if len(state) > size else 0), z)
    u, (lower, upper) = system.track(x, psi), system.input_bounds(x)
    eta, z = system.split(system.step(x, u))
    following = jnp.concatenate([step.narrowed(z), eta - psi(z)])[: len(state)]
    covered = jax.lax.select(system.covers(x), 1.0, -1.0)
    return jnp.concatenate([following, u - lower, upper - u, covered[None]])


def _mismatch(
    graph: Graph, network: Graph, names: list[str], errors: int, both: Sequence[_Samples]
) -> str:
    of_file, of_step = both
    with jax.enable_x64(True):  # as in the search, whose compilation then serves
        rules = enclose_network(network, of_file.lower, of_file.upper)
    with np.errstate(all="ignore"):
        for rule, eta in zip(rules, of_file.values.T, strict=True):
            linear = (of_file.points * np.transpose(rule.weights)).sum(axis=1) + rule.offset
            for at in np.flatnonzero(np.isfinite(rule.error) & ~(abs(eta - linear) <= rule.error)):
                return f"the file's output is outside its bounds at {_in_words(of_file.points[at])}"

        no_error = [(0, 0), (0, errors)]
        box = np.pad(of_step.lower, no_error), np.pad(of_step.upper, no_error)
        found = enclose(graph, network, *box, of_step.points.shape[1], len(rules))
        values = of_step.values
        slack = _TOLERANCE * np.nan_to_num(abs(values), posinf=0).mean(axis=0)
        inside = (found.lower - slack <= values) & (values <= found.upper + slack)
        # Of a truth value only the sign counts.
        inside[:, -1] = np.where(values[:, -1] > 0, found.upper[:, -1], -found.lower[:, -1]) >= 0
    for at, which in np.argwhere(np.isfinite(found.upper - found.lower) & ~inside):
        return f"{names[which]} is outside its bounds at {_in_words(of_step.points[at])}"
    return ""


def _in_words(state: np.ndarray) -> str:
    return f"the state {np.round(state, 6).tolist()}"
