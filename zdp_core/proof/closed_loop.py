"""The step of the closed loop that a proof is about.

Where the input sets eta outright and leaves z alone, as for a hopper or a walker, the robot is on
the manifold after one step, and the state of the proof is z. Otherwise that state is z and then
the tracking error e = eta - psi(z), so that no proof assumes a tracker that the system lacks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from zdp_core.proof.arithmetic import TRUTHS, margin
from zdp_core.proof.deadline import check_time
from zdp_core.proof.graph import Builder, Graph, Term, UnboundedError, choose
from zdp_core.proof.tracing import inputs, policy_call, trace
from zdp_core.region import Region
from zdp_core.stability import Law, as_jax
from zdp_core.system import Coordinate, System
from zdp_core.xla import compiler_options

_ERROR_REACH = 0.01
# LQR's tracking gain is the identity only after rounding to float32, in which it is applied.
_GAIN_ERROR = 2.0**-24
# On one core, JAX deadlocks when it hands a much larger array to onnxruntime.
_AT_ONCE = 1024


class Advanced(NamedTuple):
    """The next state, how far the input is inside each bound, and whether the model holds."""

    following: Any
    room: Any
    covered: Any


Advance = Callable[[np.ndarray, np.ndarray], Advanced]
"""`ClosedStep.advance` for a batch of states and errors, under one policy."""


@dataclass(frozen=True)
class ClosedStep:
    system: System

    @cached_property
    def sets_eta(self) -> bool:
        """Whether eta' = u = psi(z'). The operations of `step` and `track` show it, not samples."""
        system, builder = self.system, Builder(np.float64)
        x = inputs(builder, 0, system.state_size)
        u = inputs(builder, system.state_size, system.input_size)
        eta, z = trace(lambda x, u: system.split(system.step(x, u)), x, u)
        used = [node.number for node in builder.graph(z).nodes if node.operation == "input"]
        if list(eta) != list(u) or max(used, default=0) >= len(x):
            return False
        psi = policy_call(len(u))
        asked, wanted = trace(lambda x, z: (system.track(x, psi), psi(z)), x, z)
        return all(_is_same(builder, *pair) for pair in zip(asked, wanted, strict=True))

    @cached_property
    def region(self) -> Region:
        """The trained region, and for any tracking error a small part of the outputs' limits."""
        errors = tuple((n, _ERROR_REACH * radius) for n, radius in self.system.output_region.balls)
        return Region(self.system.region.balls + (() if self.sets_eta else errors))

    @property
    def coordinates(self) -> list[Coordinate]:
        errors = [Coordinate(f"error of {c.name}", c.unit) for c in self.system.actuated]
        return [*self.system.unactuated, *errors][: self.region.size]

    def advance(
        self, psi: Callable[[Array], Array], state: Float[Array, " s"], error: Float[Array, " z"]
    ) -> Advanced:
        """The policy sees the next z with the model's `error` added. `following` is without it."""
        system, size = self.system, self.system.region.size
        z = state[:size]
        x = system.to_state(psi(z) if self.sets_eta else psi(z) + state[size:], z)
        lower, upper = system.input_bounds(x)
        if self.sets_eta:
            following = system.split(system.step(x, jnp.zeros(system.input_size, x.dtype)))[1]
            u = psi(following + error)
        else:
            u = system.track(x, psi)
            eta, z = system.split(system.step(x, u))
            following = jnp.concatenate([z, eta - psi(z + error)])
        return Advanced(following, jnp.concatenate([u - lower, upper - u]), system.covers(x))

    def traced(self, builder: Builder) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The state as the graph's first inputs, and `advance` of it. The error is the rest."""
        state = inputs(builder, 0, self.region.size)
        error = inputs(builder, len(state), self.system.region.size)
        psi = policy_call(len(self.system.actuated))
        following, room, covered = trace(lambda *both: self.advance(psi, *both), state, error)
        if any(following[i] != state[i] for i in self.system.lqr.commands):
            raise UnboundedError("the step does not hand its commands on exactly as they are")
        # The graph takes psi for finite. A result that uses it shows that, and so must one here.
        results = [*following, *room, margin(covered.item())]
        needed = builder.needed(results)
        calls = [Term(builder, i) for i, n in enumerate(builder.nodes) if n.operation == "policy"]
        if unused := [each for each in calls if each.index not in needed]:
            finite = builder.add("sum", unused, [*[0.0] * len(unused), 1.0])
            covered = np.array(TRUTHS["and"](results[-1], finite), object)
        return state, following, room, covered

    @cached_property
    def graph(self) -> Graph:
        """The results of `advance`, in a row. Raises UnboundedError if they cannot be bounded."""
        builder = Builder(np.float64)
        _, following, room, covered = self.traced(builder)
        # A margin alone does not say what holds where it is 0. A choice does, in its `ties`.
        return builder.graph([*following, *room, choose(margin(covered.item()), 1.0, -1.0)])

    @property
    def sha256(self) -> str:
        """The same for two models only if they step alike, within the same bounds."""
        return self.graph.sha256

    def under(self, law: Law) -> Advance:
        """The system's own JAX code in float64, with the policy in float32."""
        return batched_under(self.advance, law, len(self.system.actuated))


def _is_same(builder: Builder, x: Any, wanted: Term) -> bool:
    """Whether x is that output of psi, but for the rounding of constant factors."""
    factors, left = {wanted.index: -1.0}, [(builder.term(x).index, 1.0)]
    while left:
        check_time()
        index, factor = left.pop()
        node, numbers = builder.nodes[index], builder.constants[index]
        if node.operation == "sum" and not numbers[-1]:
            left += [(i, factor * float(w)) for i, w in zip(node.operands, numbers, strict=False)]
        elif node.operation == "policy":
            factors[index] = factors.get(index, 0.0) + factor
        else:
            return False
    return all(abs(factor) <= _GAIN_ERROR for factor in factors.values())


def batched_under(function: Callable[..., Any], law: Law, outputs: int) -> Callable[..., Any]:
    """`function(psi, *rows)` for batches of rows, in float64 but for the policy."""
    single = as_jax(law, outputs)

    def psi(z: Array) -> Array:
        return single(z.astype(np.float32)).astype(z.dtype)

    batched = jax.vmap(lambda *rows: function(psi, *rows))
    compiled = jax.jit(batched, compiler_options=compiler_options())

    def run(*batches: np.ndarray) -> Any:
        count, parts = len(batches[0]), []
        with jax.enable_x64(True):
            for rows in np.arange(count + -count % _AT_ONCE).reshape(-1, _AT_ONCE) % count:
                check_time()
                parts.append(jax.device_get(compiled(*(each[rows] for each in batches))))
        return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)

    return run
