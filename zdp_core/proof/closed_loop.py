"""The step of the closed loop that a proof is about.

Where the input sets eta outright and leaves z alone, as for a hopper or a walker, the robot is on
the manifold after one step, and the state of the proof is z. Otherwise that state is z and then
the tracking error e = eta - psi(z), so that no proof assumes a tracker that the system lacks.
An entry of z that is 0 whenever a step begins is left out of the state.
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
from zdp_core.proof.identities import are_equal
from zdp_core.proof.tracing import inputs, policy_call, trace
from zdp_core.region import Region
from zdp_core.stability import Law, as_jax
from zdp_core.system import Coordinate, System, step_starts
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
    def kept(self) -> np.ndarray:
        """The places in z of the entries that the state has."""
        return np.flatnonzero(step_starts(self.system).half_widths)

    def kept_balls(self, region: Region) -> Region:
        """A region with the balls of the system's, without those that the state leaves out."""
        pairs = zip(region.balls, step_starts(self.system).balls, strict=True)
        return Region(tuple(ball for ball, (_, radius) in pairs if radius))

    @cached_property
    def starts(self) -> Region:
        """Where the kept entries of z lie as a step begins. A share is a fraction of this."""
        return self.kept_balls(step_starts(self.system))

    @property
    def commands(self) -> tuple[int, ...]:
        """The places of the commands in the state."""
        return tuple(self.kept.tolist().index(i) for i in self.system.lqr.commands)

    def narrowed(self, z: Any) -> Any:
        """The kept entries of z, which is on the last axis."""
        return z if len(self.kept) == z.shape[-1] else z[..., self.kept]

    def whole(self, kept: Any) -> Any:
        """z from its kept entries, which are on the last axis."""
        size = self.system.region.size
        return kept if len(self.kept) == size else kept @ np.eye(size, dtype=kept.dtype)[self.kept]

    @cached_property
    def sets_eta(self) -> bool:
        """Whether u = `input_for`(psi(z'), z') and eta' = psi(z'), where u has no effect on z'.

        The operations of `step` and `track` show it, not samples.
        """
        system, builder = self.system, Builder(np.float64)
        x = inputs(builder, 0, system.state_size)
        u = inputs(builder, system.state_size, system.input_size)
        eta, z = trace(lambda x, u: system.split(system.step(x, u)), x, u)
        used = [node.number for node in builder.graph(z).nodes if node.operation == "input"]
        if len(eta) != len(u) or max(used, default=0) >= len(x):
            return False
        psi = policy_call(len(u))
        asked, wanted = trace(lambda x, z: (system.track(x, psi), psi(z)), x, z)
        needed = trace(system.input_for, wanted, z)
        if list(eta) == list(u) and list(needed) == list(wanted):
            return all(_is_same(builder, *pair) for pair in zip(asked, wanted, strict=True))
        reached = trace(lambda x, u: system.split(system.step(x, u))[0], x, needed)
        # The proof bounds the input, and so shows that whatever it is made of is finite.
        return are_equal(builder, [*asked, *reached], [*needed, *wanted], finite=list(needed))

    def _check_left_out(self) -> None:
        system, builder = self.system, Builder(np.float64)
        a, b = len(system.actuated), len(self.kept)

        def following(w: Array) -> Array:
            x = system.to_state(w[:a], self.whole(w[a : a + b]))
            return system.split(system.step(x, w[a + b :]))[1]

        z = trace(following, inputs(builder, 0, a + b + system.input_size))
        if any(each != 0 for each in np.delete(z, self.kept)):
            raise UnboundedError("the step does not give exactly 0 where step_region has no width")

    @cached_property
    def region(self) -> Region:
        """`starts`, and for any tracking error a small part of the outputs' limits."""
        errors = tuple((n, _ERROR_REACH * radius) for n, radius in self.system.output_region.balls)
        return Region(self.starts.balls + (() if self.sets_eta else errors))

    @property
    def coordinates(self) -> list[Coordinate]:
        errors = [Coordinate(f"error of {c.name}", c.unit) for c in self.system.actuated]
        return [*(self.system.unactuated[i] for i in self.kept), *errors][: self.region.size]

    def advance(
        self, psi: Callable[[Array], Array], state: Float[Array, " s"], error: Float[Array, " z"]
    ) -> Advanced:
        """The policy sees the next z with the model's `error` added. `following` is without it."""
        system, size = self.system, self.starts.size
        z, error = self.whole(state[:size]), self.whole(error)
        x = system.to_state(psi(z) if self.sets_eta else psi(z) + state[size:], z)
        lower, upper = system.input_bounds(x)
        if self.sets_eta:
            z = system.split(system.step(x, jnp.zeros(system.input_size, x.dtype)))[1]
            following, seen = self.narrowed(z), z + error
            u = system.input_for(psi(seen), seen)
        else:
            u = system.track(x, psi)
            eta, z = system.split(system.step(x, u))
            following = jnp.concatenate([self.narrowed(z), eta - psi(z + error)])
        return Advanced(following, jnp.concatenate([u - lower, upper - u]), system.covers(x))

    def traced(self, builder: Builder) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The state as the graph's first inputs, and `advance` of it. The error is the rest."""
        state = inputs(builder, 0, self.region.size)
        error = inputs(builder, len(state), self.starts.size)
        psi = policy_call(len(self.system.actuated))
        following, room, covered = trace(lambda *both: self.advance(psi, *both), state, error)
        for i in self.commands:
            negated = self.kept[i] in self.system.lqr.alternating
            if following[i] != (-state[i] if negated else state[i]):
                raise UnboundedError("the step does not hand its commands on exactly as they are")
        if len(self.kept) < self.system.region.size:
            self._check_left_out()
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
