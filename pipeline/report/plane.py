"""The plane through the origin that a system's maps and slices are drawn on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from pipeline.pages.drawing import label
from zdp_core import Coordinate, System
from zdp_core.stability import Law, on_manifold
from zdp_core.system import step_starts


@dataclass(frozen=True)
class Plane:
    """Two axes, as indices into (z, eta), with how far steps begin from 0 along each."""

    system: System
    indices: tuple[int, int]

    @classmethod
    def of(cls, system: System) -> "Plane":
        """The first z and the z that changes it most in a step, or eta if there is no other z."""
        lqr, widths = system.lqr, step_starts(system).half_widths
        first, *others = np.flatnonzero(widths).tolist()
        if not others:
            return cls(system, (first, len(widths)))
        step = lqr.coordinates @ lqr.a @ np.linalg.inv(lqr.coordinates)
        effect = np.abs(step[first - len(widths), -len(widths) :]) * widths
        # Where no other z changes the first, rounding must not choose.
        effect[effect < 1e-9 * widths[first]] = 0
        return cls(system, (first, others[effect[others].argmax()]))

    @property
    def region_name(self) -> str:
        return "the step region" if self.system.step_region else "the trained region"

    @property
    def coordinates(self) -> list[Coordinate]:
        offsets = [Coordinate(f"offset of {c.name}", c.unit) for c in self.system.actuated]
        return [[*self.system.unactuated, *offsets][index] for index in self.indices]

    @property
    def half_widths(self) -> np.ndarray:
        regions = step_starts(self.system), self.system.output_region
        return np.concatenate([region.half_widths for region in regions])[list(self.indices)]

    def extent(self, reach: float) -> tuple[float, float, float, float]:
        """Left, right, bottom and top, out to `reach` times the region."""
        across, up = (reach * self.half_widths).tolist()
        return -across, across, -up, up

    def draw(self, panel: Axes, cells: np.ndarray, reach: float, **style: Any) -> AxesImage:
        """Show a value for each cell of `grid`, and name the axes."""
        image = panel.imshow(
            cells, origin="lower", extent=self.extent(reach), aspect="auto", **style
        )
        across, up = map(label, self.coordinates)
        panel.set(xlabel=across, ylabel=up)
        panel.locator_params(nbins=5)
        panel.grid(False)
        return image

    def outline(self, panel: Axes) -> None:
        """Mark the region with a dashed line."""
        width, height = self.half_widths
        panel.add_patch(Rectangle((-width, -height), 2 * width, 2 * height, fill=False, ls="--"))

    def grid(self, side: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """z and the offset of eta at the centres of side x side cells, the bottom row first."""
        centres = reach * ((2 * np.arange(side) + 1) / side - 1)
        points = np.zeros((side * side, self.system.state_size), np.float32)
        cells = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
        points[:, self.indices] = cells * self.half_widths
        size = self.system.region.size
        return points[:, :size], points[:, size:]

    def states(self, law: Law, side: int, reach: float) -> np.ndarray:
        """The grid's states, with eta from this law."""
        z, offset = self.grid(side, reach)
        return on_manifold(self.system, lambda z: law(z) + offset, z)
