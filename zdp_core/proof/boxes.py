"""A batch of boxes of states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zdp_core.proof.affine import Affine, form, middle_and_half, rounding


class Boxes(NamedTuple):
    """`admissible` is true where that part of the claim is proved already."""

    lower: Float[np.ndarray, "boxes s"]
    upper: Float[np.ndarray, "boxes s"]
    admissible: Bool[np.ndarray, " boxes"]

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def middles(self) -> Float[np.ndarray, "boxes s"]:
        return (self.lower + self.upper) / 2

    def picked(self, which: np.ndarray | slice) -> "Boxes":
        return Boxes(*(part[which] for part in self))

    @staticmethod
    def join(*parts: "Boxes") -> "Boxes":
        return Boxes(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def trimmed(self, margins: Affine) -> "Boxes":
        """Smaller boxes, and fewer, that still hold every point at which no margin is negative."""
        middle, half = (each[..., None] for each in middle_and_half(self.lower, self.upper))
        slopes = np.swapaxes(margins.slopes[: middle.shape[1]], 0, 1)
        with np.errstate(all="ignore"):
            # This far from its best face, a margin has lost the most that it can be.
            depth = half * form(*margins[:3]).upper[:, None] / abs(slopes)
            reach = depth - half + rounding(middle) * (abs(middle) + half + depth)
        lower = np.fmax.reduce(np.where(slopes > 0, middle - reach, -np.inf), axis=2)
        upper = np.fmin.reduce(np.where(slopes < 0, middle + reach, np.inf), axis=2)
        cut = Boxes(np.fmax(self.lower, lower), np.fmin(self.upper, upper), self.admissible)
        return cut.picked(~(margins.upper < 0).any(axis=1) & (cut.lower <= cut.upper).all(axis=1))

    def halved(self, axes: np.ndarray) -> "Boxes":
        """All lower halves, then all upper ones. They share a face, so rounding loses no point."""
        cut = np.arange(self.lower.shape[1]) == axes[:, None]
        below = self._replace(upper=np.where(cut, self.middles, self.upper))
        return Boxes.join(below, self._replace(lower=np.where(cut, self.middles, self.lower)))

    def divided(
        self, need: Float[np.ndarray, "boxes s"], times: Int[np.ndarray, " boxes"]
    ) -> "Boxes":
        """Halve each so many times, along the side that needs it most. For 0 it is dropped."""
        boxes, done = self, [self.picked(slice(0))]
        while (more := times > 0).any():
            axes, need = need[more].argmax(axis=1), need[more]
            need[np.arange(len(axes)), axes] /= 2
            boxes = boxes.picked(more).halved(axes)
            need, times = np.tile(need, (2, 1)), np.tile(times[more] - 1, 2)
            done.append(boxes.picked(times == 0))
        return Boxes.join(*done)
