"""Branch and bound: divide every box on which a claim's margins are not yet seen to be positive."""

import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from zdp_core.proof.affine import Affine, form, middle_and_half, rounding
from zdp_core.proof.bounds import BOXES_AT_ONCE, enclose
from zdp_core.proof.graph import Graph
from zdp_core.region import Region

# Float32 tells no finer boxes apart.
_FINEST_SIDE = 2.0**-21
_SLOPE_WEIGHT = 1.0
# A box that is far from proved is halved several times at once. Each divides its error by this.
_GAIN_OF_HALVING, _MOST_HALVINGS = 1.7, 2
_FIRST_HALVINGS = 11


class Boxes(NamedTuple):
    """A batch of boxes of states. In an `admissible` one, that part of the claim is proved."""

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
            most = form(margins.centre, margins.slopes, margins.radius).upper
            depth = half * most[:, None] / abs(slopes)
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


class Graphs(NamedTuple):
    """A claim's margins as graphs of the state and the error.

    Attributes:
        inside: `Claim.inside`.
        descent: Those, then two pairs of which one margin each must be positive, and then margins
            that keep the next state in bounds.
        whole: Those, and then that the input is within its bounds and the model holds. This takes
            a second pass through the network.
    """

    inside: Graph
    descent: Graph
    whole: Graph


class Search(NamedTuple):
    """All that a worker needs.

    Attributes:
        widths, error: The half widths of the bounds and of the error.
        weights: How much a side counts along each coordinate, when a box is to be divided.
    """

    graphs: Graphs
    network: Graph
    outputs: int
    widths: Float[np.ndarray, " s"]
    error: Float[np.ndarray, " z"]
    region: Region
    weights: Float[np.ndarray, " s"]

    def first_boxes(self) -> Boxes:
        """A grid over the bounds."""
        whole = Boxes(-self.widths[None], self.widths[None], np.zeros(1, bool))
        return whole.divided(self.sides(whole), np.array([_FIRST_HALVINGS]))

    def sides(self, boxes: Boxes) -> Float[np.ndarray, "boxes s"]:
        """As fractions of the region. Beyond it a policy changes slowly, and boxes may grow."""
        distances = np.sqrt(boxes.middles**2 @ self.region.same_ball)
        scales = np.maximum(self.region.half_widths, distances)
        return self.weights * (boxes.upper - boxes.lower) / scales

    def enclose(self, graph: Graph, boxes: Boxes) -> Affine:
        error = np.tile(self.error, (boxes.size, 1))
        ends = np.hstack([boxes.lower, -error]), np.hstack([boxes.upper, error])
        return enclose(graph, self.network, *ends, len(self.widths), self.outputs)


class Found(NamedTuple):
    """The boxes that are left, and states at which the claim fails or is too close to tell."""

    left: Boxes
    suspects: Float[np.ndarray, "states s"]
    bounded: int

    @property
    def can_go_on(self) -> bool:
        return self.left.size > 0 and not len(self.suspects)

    @property
    def proved(self) -> bool:
        return not self.left.size and not len(self.suspects)


def explore(search: Search, boxes: Boxes, most_boxes: int, most_s: float) -> Found:
    """Go on until no box is left, there is a suspect, or either allowance is spent."""
    found, started, turn = Found(boxes, boxes.lower[:0], 0), time.monotonic(), 0
    while found.can_go_on:
        boxes, turn = found.left, turn + 1
        # A batch is of one kind. The commoner one has its turn, unless both can fill a batch.
        counts = np.minimum(np.bincount(boxes.admissible, minlength=2), BOXES_AT_ONCE)
        kind = counts.argmax() if counts[0] != counts[1] else turn % 2
        order = np.argsort(search.sides(boxes).prod(axis=1), kind="stable")
        order = order[boxes.admissible[order] == kind]
        # The smallest boxes lead down to a narrow fault, and the largest cover the most.
        now = np.roll(order, BOXES_AT_ONCE // 2)[:BOXES_AT_ONCE]
        parts, suspects = _bound(search, boxes.picked(now))
        left = Boxes.join(boxes.picked(np.delete(np.arange(boxes.size), now)), parts)
        found = Found(left, suspects, found.bounded + len(now))
        if found.bounded >= most_boxes or time.monotonic() - started > most_s:
            break
    return found


def _bound(search: Search, boxes: Boxes) -> tuple[Boxes, np.ndarray]:
    """The parts of the boxes that are undecided, and the suspects among their middles."""
    graphs, inside = search.graphs, len(search.graphs.inside.outputs)
    margins = search.enclose(graphs.descent if boxes.admissible.all() else graphs.whole, boxes)
    pairs = np.arange(inside, inside + 4).reshape(2, 2)
    held = margins.lower > 0
    within = held[:, :inside].all(axis=1)
    held[:, :inside] = True
    held[:, pairs] = held[:, pairs].any(axis=2, keepdims=True)
    held[(margins.upper[:, :inside] < 0).any(axis=1)] = True

    bends = abs(margins.slopes[len(search.widths) :]).sum(axis=0)
    fails_in_middle = ~held & (margins.centre + bends + margins.radius < 0)
    fails_in_middle[:, pairs] = fails_in_middle[:, pairs].all(axis=2, keepdims=True)
    finest = ~held.all(axis=1) & (search.sides(boxes).max(axis=1) < _FINEST_SIDE)
    suspects = boxes.middles[finest | (within & fails_in_middle.any(axis=1))]

    boxes = boxes._replace(admissible=held[:, len(graphs.descent.outputs) :].all(axis=1))
    need, times = _division(search.sides(boxes), margins, held, pairs)
    inner, outer = (boxes.divided(need, times * which) for which in (within, ~within))
    if outer.size:
        outer = outer.trimmed(search.enclose(graphs.inside, outer))
    return Boxes.join(inner, outer), suspects


def _division(
    sides: np.ndarray, margins: Affine, held: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Halve long sides, and those along which a margin that is not yet proved changes much."""
    with np.errstate(all="ignore"):
        reach = abs(margins.slopes).sum(axis=0) + margins.radius
        changes = np.nan_to_num(abs(margins.slopes[: sides.shape[1]]) / reach * ~held).max(axis=-1)
        excess = np.where(held, 1.0, reach / abs(margins.centre))
        excess[:, pairs] = excess[:, pairs].min(axis=2, keepdims=True)
        halvings = np.ceil(np.log(excess.max(axis=1)) / np.log(_GAIN_OF_HALVING))
        need = sides / sides.sum(axis=1, keepdims=True) + _SLOPE_WEIGHT * changes.T
    return need, np.clip(np.nan_to_num(halvings), 1, _MOST_HALVINGS) * ~held.all(axis=1)
