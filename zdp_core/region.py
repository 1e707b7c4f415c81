"""Regions around the origin: where a policy is trained, and what its file is limited to."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


@dataclass(frozen=True)
class Region:
    """A set around the origin: a product of balls, each over consecutive coordinates.

        |p[0:d_1]| <= r_1,    |p[d_1:d_1 + d_2]| <= r_2,    ...

    A ball of dimension 1 is an interval. So `Region.box(2, 1)` is a rectangle, and
    `Region(((2, 2.0), (2, 1.0)))` is a disc of positions times a disc of velocities.

    Attributes:
        balls: The dimension d and the radius r of each ball. r is in its coordinates' unit.
    """

    balls: tuple[tuple[int, float], ...]

    def __post_init__(self) -> None:
        if not all(size >= 1 and 0 <= radius < np.inf for size, radius in self.balls):
            raise ValueError(f"a ball needs a dimension from 1 and a finite radius: {self.balls}")

    @classmethod
    def box(cls, *half_widths: float) -> "Region":
        """The region in which each coordinate is within its own half width of 0."""
        return cls(tuple((1, float(width)) for width in half_widths))

    @classmethod
    def from_json(cls, balls: list[dict[str, Any]]) -> "Region":
        """The region that `as_json` describes."""
        return cls(tuple((ball["size"], ball["radius"]) for ball in balls))

    def as_json(self) -> list[dict[str, float]]:
        """The `size` and `radius` of each ball, as manifests and certificates hold them."""
        return [{"size": size, "radius": float(radius)} for size, radius in self.balls]

    @property
    def half_widths(self) -> Float[np.ndarray, " size"]:
        """The largest absolute value of each coordinate: its ball's radius."""
        return np.array([radius for size, radius in self.balls for _ in range(size)])

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(size for size, _ in self.balls)

    @property
    def parts(self) -> list[tuple[slice, float]]:
        """Each ball's coordinates, and its radius."""
        ends = np.cumsum([size for size, _ in self.balls]).tolist()
        return [
            (slice(end - size, end), r) for end, (size, r) in zip(ends, self.balls, strict=True)
        ]

    @property
    def same_ball(self) -> Float[np.ndarray, "size size"]:
        """A matrix with 1 where two coordinates are in the same ball, and otherwise 0."""
        owner = np.repeat(np.arange(len(self.balls)), [size for size, _ in self.balls])
        return (owner[:, None] == owner).astype(float)

    def scaled(self, factor: float) -> "Region":
        """The region with each radius multiplied by `factor`."""
        return Region(tuple((size, factor * radius) for size, radius in self.balls))

    def from_unit_cube(self, uniform: Float[Array, "2 size"]) -> Float[Array, " size"]:
        """Turn numbers uniform in (0, 1), of shape [2, size], into one uniform in the region."""
        normal = jax.scipy.special.ndtri(uniform[0])
        parts = []
        for at, radius in self.parts:
            direction = normal[at]
            length = radius * uniform[1, at.start] ** (1 / len(direction))
            parts.append(length * direction / jnp.maximum(jnp.linalg.norm(direction), 1e-20))
        return jnp.concatenate(parts)

    def limit(self, points: Float[np.ndarray, "... size"]) -> Float[np.ndarray, "... size"]:
        """The nearest point of the region to each point, of shape [..., size]. JAX can trace it."""
        xp: Any = jnp if isinstance(points, jax.core.Tracer) else np
        norms = xp.sqrt(xp.square(points) @ self.same_ball)
        return points * (self.half_widths / xp.maximum(norms, self.half_widths))

    def contains(self, points: Any) -> Any:
        """Whether each point, of shape [..., size], lies in the region. JAX can trace it."""
        return ((points * points) @ self.same_ball <= self.half_widths**2).all(axis=-1)
