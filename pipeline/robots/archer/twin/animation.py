"""A trial as a GIF, from the side and from above. It needs no display and no OpenGL."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.pages.gif import BODY, GOAL, GROUND, film, shown_rows
from pipeline.robots.archer.twin.flight import Outcome
from pipeline.robots.archer.twin.ground import BELT_HEIGHT_M
from pipeline.robots.archer.twin.trial import Block, Ground
from robot.elementwise import FLOATS
from robot.rotations import from_lean, rotate


def _outline(block: Block, axis: int) -> np.ndarray:
    """Corners of the block's section in x and one other axis, [4, 2]."""
    quat = from_lean(FLOATS, (block.pitch_rad, -block.roll_rad))
    corners = np.zeros((4, 3))
    corners[:, [0, axis]] = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
    turned = np.column_stack(rotate(quat, tuple((corners * block.half_size_m).T)))
    return (turned + block.centre_m)[:, [0, axis]]


def _draw_ground(side: Axes, above: Axes, ground: Ground) -> None:
    side.axhspan(-1.0, BELT_HEIGHT_M if ground.belt else 0.0, color=GROUND, linewidth=0)
    for block in ground.blocks:
        above.fill(*_outline(block, 1).T, facecolor="#e6e1d8", edgecolor=GROUND, linewidth=0.5)
        if abs(block.centre_m[1]) <= block.half_size_m[1]:
            side.fill(*_outline(block, 2).T, color=GROUND, linewidth=0)


def _stage(outcome: Outcome, shown: np.ndarray, title: str) -> tuple[Figure, Axes, Axes]:
    """All that does not move."""
    figure = Figure(figsize=(8.0, 3.2), dpi=90, layout="constrained")
    side, above = figure.subplots(1, 2, width_ratios=(2, 1))
    trace = outcome.trace
    places = np.concatenate([trace.position_m[shown, :2], trace.goal_m[shown]])
    low, high = places.min(axis=0) - 0.4, places.max(axis=0) + 0.4
    middle, half = (low + high) / 2, (high - low).max() / 2
    _draw_ground(side, above, outcome.trial.ground)
    above.plot(*trace.position_m[shown[0] : shown[-1], :2].T, color=BODY, alpha=0.3, linewidth=1)
    wide = max((high - low)[0] / 2, 1.1)
    top = np.fmax(1.1, np.fmax.reduce(trace.position_m[shown, 2]) + 0.2)
    side.set(xlim=(middle[0] - wide, middle[0] + wide), ylim=(-0.1, top), ylabel="z (m)")
    above.set(xlim=(middle[0] - half, middle[0] + half), ylim=(middle[1] - half, middle[1] + half))
    above.set(ylabel="y (m)")
    for axes in (side, above):
        axes.set(aspect="equal", xlabel="x (m)")
    figure.suptitle(title, parse_math=False, fontsize=10)
    return figure, side, above


def animate(outcome: Outcome, title: str) -> bytes:
    """The trial's last minute, which holds the fall if there is one, in real time."""
    trace = outcome.trace
    shown = shown_rows(trace.time_s)
    figure, side, above = _stage(outcome, shown, title)
    legs = [
        axes.plot([], [], "o-", color=BODY, markevery=[0], markersize=size, linewidth=2.5)[0]
        for axes, size in ((side, 16), (above, 9))
    ]
    goals = [axes.plot([], [], "x", color=GOAL, markeredgewidth=2)[0] for axes in (side, above)]
    clock = side.text(0.02, 0.96, "", transform=side.transAxes, verticalalignment="top")
    ends = np.stack([trace.position_m, trace.foot_of(outcome.geometry)], axis=-1)

    def move(row: int) -> None:
        (x, y, z), (goal_x, goal_y) = ends[row], trace.goal_m[row]
        legs[0].set_data(x, z)
        legs[1].set_data(x, y)
        goals[0].set_data([goal_x], [-0.05])
        goals[1].set_data([goal_x], [goal_y])
        clock.set_text(f"{trace.time_s[row]:.1f} s")

    return film(figure, [*legs, *goals, clock], shown, move)
