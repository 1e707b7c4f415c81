"""A batch of boxes of states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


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
