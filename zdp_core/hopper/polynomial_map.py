"""The hop map as a fitted polynomial, with a measured error and a stated domain."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from zdp_core.hopper.hop import Hop, HopModel, integrate_hop
from zdp_core.polynomial import Polynomial
from zdp_core.step_map import Quantities, StepMap, fit_map
from zdp_core.xla import compiled

INPUTS = {"leg": 2, "velocity": 2}
OUTPUTS = dict(zip(Hop._fields, (2, 2, 2, 2, 1), strict=True))
_SAMPLES = 2048
_GRID = (16, 8, 16)
_MARGIN = 1.25
"""The errors measured on the grid are multiplied by this, to cover the points in between."""
_STEPS = 24
"""Runge-Kutta steps in a stance."""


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

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Legs and velocities that reach into every corner, up to turning and mirroring."""
        speed, spread, angle = np.meshgrid(*(np.linspace(0, 1, size) for size in _GRID))
        velocity = self.speed_m_s * np.sin(np.pi / 2 * speed.ravel()) + 0j
        offset = self.lean_spread * (np.sin(np.pi / 2 * spread) * np.exp(1j * np.pi * angle))
        leg = offset.ravel() - self.stopping_lean_s_m * velocity
        leg *= self.lean / np.maximum(np.abs(leg), self.lean)
        return np.stack([leg.real, leg.imag]), np.stack([velocity.real, velocity.imag])


@dataclass(frozen=True, eq=False)
class HopTable:
    """Stands in for `integrate_hop`, or for a full robot's hop, inside its domain.

    Attributes:
        errors: For each field of a `Hop`, a bound on the length of its error in the domain.
            It is empty for a full robot, whose hops are not a function of the inputs alone.
    """

    domain: TableDomain
    map: StepMap
    errors: dict[str, float]

    @property
    def scalars(self) -> Polynomial:
        """The map's polynomial in |leg|^2, leg.velocity and |velocity|^2."""
        return self.map.polynomial

    @property
    def velocity_error_m_s(self) -> float:
        """The bound for the next velocity, which decides the degree."""
        return self.errors["velocity_m_s"]

    def __call__(self, leg: Float[Array, "2 ..."], velocity: Float[Array, "2 ..."]) -> Hop:
        """The hop from this horizontal leg vector and velocity."""
        hop = self.map({"leg": jnp.asarray(leg), "velocity": jnp.asarray(velocity)})
        return Hop(**hop)._replace(flight_time_s=hop["flight_time_s"][0])


def _dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    return a[0] * b[0] + a[1] * b[1]


def fit_table(
    model: HopModel, degree: int, lean: float, speed_m_s: float, lean_spread: float
) -> HopTable:
    """Fit a polynomial to the integrated hop, and measure its error on a grid that was not fitted.

    Args:
        model: The spring-leg model to integrate.
        degree: The degree in |n|^2, n.v and |v|^2, where n is the horizontal part of the leg's unit
            vector and v the horizontal velocity at touchdown.
        lean, speed_m_s: The largest |n| and |v| to cover.
        lean_spread: The largest distance of n from the value that would stop the hopper.
    """

    def integrate(leg: np.ndarray, velocity: np.ndarray) -> Hop:
        with jax.core.eval_context(), jax.enable_x64(True):
            whole_leg = np.vstack([leg, np.sqrt(1 - _dot(leg, leg))])
            return jax.device_get(compiled(integrate_hop, 0, 3)(model, whole_leg, velocity, _STEPS))

    # Two tiny hops, one leaning and one moving, give the lean per speed that stops the hopper.
    probes = np.zeros((2, 2, _SAMPLES))
    probes[0, 0, 0] = probes[1, 0, 1] = 1e-4
    by_lean, by_speed = integrate(*probes).velocity_m_s[0, :2].tolist()
    domain = TableDomain(lean, speed_m_s, lean_spread, by_speed / by_lean)

    def hops(leg: np.ndarray, velocity: np.ndarray) -> tuple[Quantities, Quantities]:
        after = integrate(leg, velocity)._asdict()
        return {"leg": leg, "velocity": velocity}, {k: np.atleast_2d(after[k]) for k in OUTPUTS}

    # Each degree in the dot products is two in the vectors.
    fitted = fit_map(*hops(*domain.sample(_SAMPLES, seed=0)), 2 * degree + 1)
    before, after = hops(*domain.grid())
    errors = {
        name: _MARGIN * float(np.linalg.norm(value - after[name], axis=0).max())
        for name, value in fitted(before).items()
    }
    return HopTable(domain, fitted, errors)
