"""The hop map as a fitted polynomial, with a measured error and a stated domain.

Turning or mirroring the world about the vertical turns or mirrors a hop. So with n the horizontal
part of the leg vector and v the horizontal velocity, every vector of a hop is alpha n + beta v,
where alpha and beta, like the flight time, depend on |n|^2, n.v and |v|^2 alone. Fitting those
scalars keeps the symmetry exact and needs few terms.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from zdp_core.hopper.hop import Hop, HopModel, integrate_hop
from zdp_core.polynomial import Polynomial, powers_up_to

_SAMPLES = 4096
_STANCE_STEPS = 24


@dataclass(frozen=True)
class TableDomain:
    """Leans and speeds up to these, where the lean is near the one that would stop the hopper.

    `lean_spread` bounds |n - n_stop|. Farther from it, a hop ends in a dive that no smooth
    function follows, and that no good plan contains.
    """

    lean: float
    speed_m_s: float
    lean_spread: float
    stopping_lean_s_m: float

    def contains(
        self, leg: Float[Array, "2 ..."], velocity: Float[Array, "2 ..."]
    ) -> Bool[Array, "..."]:
        """Whether the table was fitted here."""
        offset = leg + self.stopping_lean_s_m * velocity
        return (
            (_dot(leg, leg) <= self.lean**2)
            & (_dot(velocity, velocity) <= self.speed_m_s**2)
            & (_dot(offset, offset) <= self.lean_spread**2)
        )

    def sample(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` legs and velocities, as dense near the origin as at the rim."""
        rng = np.random.default_rng(seed)
        radii = np.sin(np.pi / 2 * rng.random((2, 1, 8 * count)))
        angles = 2 * np.pi * rng.random((2, 8 * count))
        velocity, offset = radii * np.stack([np.cos(angles), np.sin(angles)], axis=1)
        velocity = self.speed_m_s * velocity
        leg = self.lean_spread * offset - self.stopping_lean_s_m * velocity
        inside = np.flatnonzero(_dot(leg, leg) <= self.lean**2)[:count]
        return leg[:, inside], velocity[:, inside]


@dataclass(frozen=True, eq=False)
class HopTable:
    """Stands in for `integrate_hop` inside its domain.

    `velocity_error_m_s` is the largest error of the next velocity on points that were not fitted.
    """

    domain: TableDomain
    scalars: Polynomial
    velocity_error_m_s: float

    def __call__(self, leg: Float[Array, "2 ..."], velocity: Float[Array, "2 ..."]) -> Hop:
        """The hop from this horizontal leg vector and velocity."""
        scalars = self.scalars(*_invariants(leg, velocity))
        vectors = [scalars[i] * leg + scalars[4 + i] * velocity for i in range(4)]
        return Hop(*vectors, scalars[8])


def _dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    return a[0] * b[0] + a[1] * b[1]  # type: ignore[return-value]


def _invariants(leg: Array | np.ndarray, velocity: Array | np.ndarray) -> tuple[Array, ...]:
    return _dot(leg, leg), _dot(leg, velocity), _dot(velocity, velocity)


def fit_table(
    model: HopModel, degree: int, lean: float, speed_m_s: float, lean_spread: float
) -> HopTable:
    """Least squares on half of some integrated hops, and the error on the other half."""
    compiled = jax.jit(lambda n, v: integrate_hop(model, n, v, _STANCE_STEPS))

    def integrate(leg: np.ndarray, velocity: np.ndarray) -> Hop:
        with jax.core.eval_context(), jax.enable_x64(True):
            return jax.device_get(compiled(np.vstack([leg, np.sqrt(1 - _dot(leg, leg))]), velocity))

    # Two tiny hops, one leaning and one moving, give the lean per speed that stops the hopper.
    probes = np.zeros((2, 2, _SAMPLES))
    probes[0, 0, 0] = probes[1, 0, 1] = 1e-4
    by_lean, by_speed = integrate(*probes).velocity_m_s[0, :2].tolist()
    domain = TableDomain(lean, speed_m_s, lean_spread, by_speed / by_lean)
    leg, velocity = domain.sample(_SAMPLES, seed=0)
    hops = integrate(leg, velocity)

    powers = powers_up_to(degree, 3)
    invariants = np.stack(_invariants(leg, velocity), axis=-1)
    monomials = np.prod(invariants[:, None] ** np.array(powers), axis=-1)
    basis = np.concatenate([leg[..., None] * monomials, velocity[..., None] * monomials], axis=-1)
    vectors = np.stack(hops[:4], axis=-1)

    fitted, held_out = slice(0, None, 2), slice(1, None, 2)
    design = basis[:, fitted].reshape(-1, 2 * len(powers))
    weights = np.linalg.lstsq(design, vectors[:, fitted].reshape(-1, 4))[0]
    time = np.linalg.lstsq(monomials[fitted], hops.flight_time_s[fitted])[0]
    error = np.linalg.norm(basis[:, held_out] @ weights[:, 1] - vectors[:, held_out, 1], axis=0)

    coefficients = np.column_stack([*np.split(weights, 2), time])
    return HopTable(
        domain, Polynomial(dict(zip(powers, coefficients, strict=True))), float(error.max())
    )
