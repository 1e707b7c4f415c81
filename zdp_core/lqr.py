"""LQR at the origin: iLQR's terminal cost, and the slope that a trained policy has there."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from zdp_core.region import Region

_EXACT = 1e-9
# Room for constants that are written in float32.
_ROUNDING = 1e-6
# Of modes for the manifold. A system of 24 states has millions, and the first are the slowest.
_MOST_CHOICES = 20_000


@dataclass(frozen=True, eq=False)
class Lqr:
    """x' = A x + B u under u = -gain x, whose cost to go is x^T value x.

    `coordinates` is the Jacobian of x -> (eta, z), of which z takes the last `unactuated_size`.
    `commands` are places in z, and `goals` has the goal (eta, z, u) for a unit of each.
    `input_curvature` is R + B^T value B.
    """

    a: Float[np.ndarray, "n n"]
    b: Float[np.ndarray, "n m"]
    gain: Float[np.ndarray, "m n"]
    value: Float[np.ndarray, "n n"]
    coordinates: Float[np.ndarray, "n n"]
    unactuated_size: int
    commands: tuple[int, ...] = ()
    goals: Float[np.ndarray, "n+m commands"] = field(default_factory=lambda: np.zeros((0, 0)))
    input_curvature: Float[np.ndarray, "m m"] = field(default_factory=lambda: np.zeros((0, 0)))
    cheapest: bool = True

    @property
    def closed_loop(self) -> Float[np.ndarray, "n n"]:
        """The map of x under this controller: A - B gain."""
        return self.a - self.b @ self.gain

    @property
    def alternating(self) -> tuple[int, ...]:
        """The `commands` that change their sign in each step."""
        own = np.diag(self.coordinates @ self.a @ np.linalg.inv(self.coordinates))
        return tuple(i for i in self.commands if own[i - self.unactuated_size] < 0)

    @property
    def moving(self) -> list[int]:
        """The places in (eta, z) of all but the commands."""
        first = len(self.a) - self.unactuated_size
        return [i for i in range(len(self.a)) if i - first not in self.commands]

    def about_goal(self, matrix: Float[np.ndarray, "n n"]) -> np.ndarray:
        """A linear map of x, as one of the `moving` coordinates' distance from the goal."""
        in_coordinates = self.coordinates @ matrix @ np.linalg.inv(self.coordinates)
        return in_coordinates[np.ix_(self.moving, self.moving)]

    @cached_property
    def modes(self) -> np.ndarray:
        """Each mode's factor in a step, the slowest first. Commands have none."""
        return np.sort(np.abs(np.linalg.eigvals(self.about_goal(self.closed_loop))))[::-1]

    def feedback(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """The input u = -gain x, before any bounds."""
        return -jnp.asarray(self.gain, x.dtype) @ x

    @cached_property
    def slope(self) -> Float[np.ndarray, "eta z"]:
        """S such that eta = S z is invariant under LQR: the span of its slowest modes.

        Where that would part a complex pair, no real subspace is the slowest. It is then the one
        from which LQR costs least, or without `cheapest` the next in the order of the modes.
        """
        choices = self._real_slopes()
        place, slope = next(choices, (0, None))
        if slope is None:
            raise ValueError("no invariant subspace of LQR can be written as eta = S z")
        if place == 0 or not self.cheapest:
            return slope
        return min([slope, *(other for _, other in choices)], key=self._volume)

    @property
    def parts_a_pair(self) -> bool:
        """Whether the slowest modes span no real subspace, so that `slope` is made of others."""
        rates = np.linalg.eigvals(self.about_goal(self.closed_loop))
        slowest = rates[np.argsort(-np.abs(rates))][: self.unactuated_size - len(self.commands)]
        return bool(abs(slowest.imag.sum()) > _EXACT)

    def _real_slopes(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each choice of modes that gives a slope, with its place among all choices."""
        size, count = self.unactuated_size, len(self.commands)
        rates, modes = np.linalg.eig(self.closed_loop)
        modes = self.coordinates @ modes[:, np.argsort(-np.abs(rates), kind="stable")]
        # A command's mode never decays, so those come first.
        choices = itertools.combinations(range(count, len(rates)), size - count)
        for place, others in enumerate(itertools.islice(choices, _MOST_CHOICES)):
            chosen = (*range(count), *others)
            eta, z = modes[:-size, chosen], modes[-size:, chosen]
            if np.linalg.cond(z) > 1e8:
                continue
            slope = eta @ np.linalg.inv(z)
            # A choice that parts a complex pair spans no real subspace.
            if np.abs(slope.imag).max() <= 1e-6 * np.abs(slope).max():
                yield place, slope.real
        # Modes that die in one step may have no eigenvectors. The step then ends on a manifold.
        eta, z = np.vsplit(self.coordinates @ self.closed_loop, [-size])
        slope = eta @ np.linalg.pinv(z, rtol=1e-8)
        if np.abs(slope @ z - eta).max() <= 1e-8 * np.abs(z).max():
            yield len(rates), slope

    def _volume(self, slope: np.ndarray) -> float:
        """How costly the manifold is, by a measure that does not depend on the units of z."""
        free = [i for i in range(self.unactuated_size) if i not in self.commands]
        states = self._states_on(slope)[:, free]
        return float(np.linalg.slogdet(states.T @ self.value @ states)[1])

    def _states_on(self, slope: np.ndarray) -> Float[np.ndarray, "n z"]:
        return np.linalg.solve(self.coordinates, np.vstack([slope, np.eye(self.unactuated_size)]))

    @property
    def manifold(self) -> Float[np.ndarray, "n z"]:
        """The x at which eta = S z, for a unit of each z."""
        return self._states_on(self.slope)

    def largest_value(self, region: Region) -> float:
        """A bound on the cost to go from the manifold, over this region of z."""
        reach = region.half_widths
        return float(reach @ np.abs(self.manifold.T @ self.value @ self.manifold) @ reach)

    @cached_property
    def error_decay(self) -> Float[np.ndarray, "eta eta"]:
        """E such that LQR takes the error e = eta - S z to E e: the modes that S leaves out."""
        return self._to_error @ self.closed_loop @ self._from_error

    @property
    def error_price(self) -> Float[np.ndarray, "eta eta"]:
        """The cost to go from an error e at z = 0 is e^T error_price e."""
        return self._from_error.T @ self.value @ self._from_error

    @cached_property
    def tracking_gain(self) -> Float[np.ndarray, "m eta"]:
        """G such that changing u by -G r best cancels a miss r in the next error.

        There may be fewer inputs than errors, so the miss is weighed by its Lyapunov function.
        """
        price = self.error_price
        weight = scipy.linalg.solve_discrete_lyapunov(
            self.error_decay.T, price + 1e-9 * np.eye(len(price))
        )
        reach = self._to_error @ self.b
        # An input may have no effect on the error at all.
        return np.linalg.pinv(reach.T @ weight @ reach, hermitian=True) @ reach.T @ weight

    @property
    def _to_error(self) -> Float[np.ndarray, "eta n"]:
        return np.hstack([np.eye(len(self.slope)), -self.slope]) @ self.coordinates

    @property
    def _from_error(self) -> Float[np.ndarray, "n eta"]:
        return np.linalg.inv(self.coordinates)[:, : len(self.slope)]


def solve_lqr(
    step: Callable[[Array, Array], Array],
    cost: Callable[[Array, Array], Array],
    split: Callable[[Array], tuple[Array, Array]],
    state_size: int,
    input_size: int,
) -> Lqr:
    """Linearise in float64 and solve the discrete Riccati equation."""
    n = state_size

    def derivatives(point: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        return (
            jax.jacfwd(lambda p: step(p[:n], p[n:]))(point),
            jax.hessian(lambda p: cost(p[:n], p[n:]))(point) / 2,
            jax.jacfwd(split)(point[:n]),
        )

    # The first use may come in the middle of another function's trace.
    with jax.core.eval_context(), jax.enable_x64(True):
        dynamics, weights, (eta, z) = jax.device_get(
            jax.jit(derivatives)(jnp.zeros(n + input_size))
        )
    a, b = dynamics[:, :n], dynamics[:, n:]
    coordinates = np.vstack([eta, z])
    places, goals, value = _with_commands(a, b, weights, coordinates, len(z))
    curvature = weights[n:, n:] + b.T @ value @ b
    gain = np.linalg.solve(curvature, b.T @ value @ a + weights[:n, n:].T)
    commands = tuple(place - len(eta) for place in places)
    return Lqr(a, b, gain, value, coordinates, len(z), commands, goals, curvature)


def constant_entries(a: np.ndarray, b: np.ndarray, unactuated_size: int) -> tuple[int, ...]:
    """The places in (eta, z) of each z that (eta, z)' = a (eta, z) + b u keeps or negates."""
    change = np.abs(np.hstack([np.abs(a) - np.eye(len(a)), b])).max(axis=1)
    return tuple(i for i in range(len(a) - unactuated_size, len(a)) if change[i] < _EXACT)


def linear_goals(
    a: np.ndarray, b: np.ndarray, weights: np.ndarray, places: tuple[int, ...]
) -> Float[np.ndarray, "n+m commands"] | None:
    """The goal (eta, z, u) for a unit of each command, or None if one has no goal.

    The goal of a command that changes its sign in each step does so too.
    """
    n, signs = len(a), np.sign(np.diag(a)[list(places)])
    goals = np.zeros((len(weights), len(places)))
    for sign in set(signs):
        rest, wanted = np.hstack([a - sign * np.eye(n), b]), np.eye(n)[:, places][:, signs == sign]
        rest[list(places)] = np.eye(len(weights))[list(places)]
        matrix = np.block([[weights / np.abs(weights).max(), rest.T], [rest, np.zeros((n, n))]])
        right = np.vstack([np.zeros((len(weights), len(wanted.T))), wanted])
        goals[:, signs == sign] = found = np.linalg.lstsq(matrix, right)[0][: len(weights)]
        if not np.abs(rest @ found - wanted).max() < _ROUNDING:
            return None
    cost, size = (np.diag(g.T @ w @ g) for g, w in ((goals, weights), (abs(goals), abs(weights))))
    return goals if (cost <= _ROUNDING * size + _EXACT**2).all() else None


def _with_commands(
    a: np.ndarray, b: np.ndarray, weights: np.ndarray, coordinates: np.ndarray, size: int
) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
    """The commands' places in (eta, z), their goals, and the cost to go from x to its goal."""
    n, inputs = len(a), np.eye(b.shape[1])
    to_x = scipy.linalg.block_diag(np.linalg.inv(coordinates), inputs)
    own_a, own_b = coordinates @ a @ to_x[:n, :n], coordinates @ b
    own_weights, places = to_x.T @ weights @ to_x, constant_entries(own_a, own_b, size)
    goals = linear_goals(own_a, own_b, own_weights, places) if places else None
    if goals is None:
        return (), np.zeros((len(weights), 0)), _riccati(a, b, weights)
    moving = [i for i in range(n) if i not in places]
    kept = [*moving, *range(n, len(weights))]
    value = _riccati(own_a[np.ix_(moving, moving)], own_b[moving], own_weights[np.ix_(kept, kept)])
    from_goal = (coordinates - goals[:n] @ coordinates[list(places)])[moving]
    return places, goals, from_goal.T @ value @ from_goal


def _riccati(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> np.ndarray:
    n = len(a)
    q, r = weights[:n, :n], weights[n:, n:]
    return scipy.linalg.solve_discrete_are(a, b, (q + q.T) / 2, (r + r.T) / 2, s=weights[:n, n:])
