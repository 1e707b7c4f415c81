"""A MuJoCo twin's trials in pictures. They are drawn from the model's geoms, with no OpenGL."""

from collections.abc import Callable, Sequence
from typing import Any

import mujoco
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from pipeline.pages import drawing, gif
from pipeline.pages.page import Html
from pipeline.twin.interface import Shown
from pipeline.twin.trials import PUSH_S, Trace
from pipeline.twin.world import TERRAIN, World

# As in MuJoCo's viewer, geoms of higher groups are hidden.
_SHOWN_GROUPS = 3
_MUJOCO_GREY = (0.5, 0.5, 0.5, 1.0)
_PUSH_SHOWN_S = 0.3


def animate(
    world: World, trace: Trace, title: str, unit: str, view_rad: tuple[float, float] = (0.0, 0.0)
) -> bytes:
    """With a camera that follows the torso. An arrow shows each push.

    The camera looks from the robot's right. `view_rad` moves it toward the front, and up.
    """
    model, data = world.model, world.at_start()
    geoms, colours = _shown_geoms(world)
    # Its rows point to the picture's right, away from the camera, and up.
    to_picture = Rotation.from_euler("zx", [-view_rad[0], view_rad[1]]).as_matrix()

    def shapes() -> list[np.ndarray]:
        turns = data.geom_xmat.reshape(-1, 3, 3)
        return [data.geom_xpos[g] + world.outlines[g] @ turns[g].T for g in geoms]

    moves = model.body_weldid[model.geom_bodyid[geoms]] > 0
    tops_m = np.array([shape[:, 2].max() for shape in shapes()])
    tall_m = tops_m[moves].max(initial=data.xpos[world.torso, 2]) - world.floor_m
    # Lines on the ground move in every frame, so many would make a large file.
    spacing_m, each_side = (tall_m / 2, 2) if any(view_rad) else (tall_m / 3, 8)
    marks_m, counted = float(f"{spacing_m:.0e}"), np.arange(-each_side, each_side + 1)

    figure = Figure(figsize=(6.0, 3.2), dpi=90, layout="constrained")
    figure.suptitle(title, parse_math=False, fontsize=10, wrap=True)
    axes = figure.add_subplot(aspect="equal")
    axes.set(xlim=tall_m * np.array([-1.6, 1.6]), ylim=tall_m * np.array([-0.25, 1.3]))
    axes.set_axis_off()
    floor = axes.plot([], [], color=gif.GROUND, linewidth=1 if any(view_rad) else 3)[0]
    marks = axes.plot([], [], "|", color=gif.BODY, visible=not any(view_rad))[0]
    bodies = PolyCollection([], edgecolors="white", linewidths=0.4)
    axes.add_collection(bodies, autolim=False)
    push = axes.plot([], [], color=gif.GOAL, linewidth=3, markevery=[1], markersize=9)[0]
    clock = axes.text(0.02, 0.96, "", transform=axes.transAxes, verticalalignment="top")
    # The first frame sets the GIF's palette, so it has to hold the colour of a push.
    axes.text(0.98, 0.96, "► push", color=gif.GOAL, transform=axes.transAxes, ha="right", va="top")

    def move(row: int) -> None:
        data.qpos, time_s = trace.qpos[row], trace.time_s[row]
        mujoco.mj_kinematics(model, data)
        x, y, _ = torso = data.xipos[world.torso]
        camera = np.array([x, y, world.height_m(x) if world.ground.slope_rad else world.floor_m])

        def seen(points: np.ndarray) -> np.ndarray:
            return (points - camera) @ to_picture[::2].T

        places, across = (marks_m * (counted + round(at / marks_m)) for at in (x, y))
        floor.set_data(*seen(_grid(world, places, across)).T)
        marks.set_data(places - x, world.height_m(places) - camera[2] - 0.05 * tall_m)
        outlines = [s[ConvexHull(s, qhull_options="QJ").vertices] for s in map(seen, shapes())]
        far_first = np.argsort(-(data.geom_xpos[geoms] @ to_picture[1]).round(6), kind="stable")
        bodies.set_verts([outlines[i] for i in far_first])
        bodies.set_facecolor([colours[i] for i in far_first])
        push.set_data([], [])
        for at_s, impulse in trace.trial.pushes:
            along = to_picture[::2] @ (impulse if np.ndim(impulse) else (impulse, 0, 0))
            if along.any() and at_s <= time_s < at_s + PUSH_S + _PUSH_SHOWN_S:
                along /= np.linalg.norm(along)
                push.set_data(*(seen(torso) - tall_m * np.outer([0.5, 0.15], along)).T)
                push.set_marker((3, 0, np.degrees(np.arctan2(-along[0], along[1]))))
        asked = [command for at_s, command in trace.trial.commands if at_s <= time_s][-1]
        entries = ", ".join(f"{each:zg}" for each in np.ravel(asked).round(2))
        clock.set_text(f"{time_s:.1f} s, command {entries} ({unit})")

    return gif.film(figure, [floor, marks, bodies, push, clock], gif.shown_rows(trace.time_s), move)


def _grid(world: World, along_m: np.ndarray, across_m: np.ndarray) -> np.ndarray:
    """Lines on the ground through these places in x and y, as points with NaN between lines."""
    corners_m = world.ground.pieces().reshape(-1, 2)[:, 0]
    corners_m = corners_m[(along_m[0] < corners_m) & (corners_m < along_m[-1])]
    # A tile's edge has two heights, one on each side.
    profile_m = np.sort(np.r_[along_m[[0, -1]], corners_m - 1e-6, corners_m + 1e-6])
    lines = [np.broadcast_arrays(profile_m, y) for y in across_m]
    lines += [np.broadcast_arrays(x, across_m[[0, -1]]) for x in along_m]
    gap = np.full((3, 1), np.nan)
    return np.hstack([each for x, y in lines for each in ([x, y, world.height_m(x)], gap)]).T


def _shown_geoms(world: World) -> tuple[list[int], list[Any]]:
    """All visible geoms but the ground, and their colours."""
    model, kinds = world.model, mujoco.mjtGeom
    groups = model.geom_group[model.body_weldid[model.geom_bodyid] > 0]
    # A model without its visual meshes is drawn by its collision geoms.
    hidden = max(_SHOWN_GROUPS, min(groups, default=0) + 1)
    geoms, colours = [], []
    for geom in map(model.geom, range(model.ngeom)):
        rgba = model.mat_rgba[geom.matid[0]] if geom.matid[0] >= 0 else geom.rgba
        flat = kinds(geom.type[0]) in (kinds.mjGEOM_PLANE, kinds.mjGEOM_HFIELD)
        is_ground = flat or geom.name.startswith(TERRAIN)
        if rgba[3] > 0 and geom.group[0] < hidden and not is_ground:
            geoms.append(geom.id)
            colours.append(gif.BODY if tuple(rgba) == _MUJOCO_GREY else tuple(rgba))
    return geoms, colours


def tracking_figure(
    runs: Sequence[Shown], tracked: Callable[[Trace], np.ndarray], name: str, unit: str
) -> Html:
    """A panel for each scenario, with the command and what each step made of it."""
    scenarios = list(runs[0].showcase.outcomes)
    figure, axes = drawing.panels(2, -(-len(scenarios) // 2), 5.0)
    for panel, scenario in zip(axes, scenarios, strict=False):
        for label, colour, showcase in runs:
            trace = showcase.outcomes.get(scenario)
            if trace and len(times_s := trace.steps.time_s):
                _stairs(panel, tracked(trace), times_s, color=colour, label=label)
        trial = runs[0].showcase.outcomes[scenario].trial
        at_s, commands = zip(*trial.commands, strict=True)
        _stairs(panel, commands, [*at_s, trial.duration_s], **drawing.GOAL | {"label": "command"})
        for time_s, _ in trial.pushes:
            panel.axvline(time_s, color=drawing.ORANGE, linewidth=0.8)
        panel.set(title=scenario, xlabel="time (s)", ylabel=f"{name.lower()} ({unit})")
    for unused in axes[len(scenarios) :]:
        unused.remove()
    axes[0].legend()
    caption = f"The {name.lower()} at each step on the twin. Orange lines are pushes."
    if np.size(commands[0]) > 1:
        caption += " Each of a command's entries has a thinner line than the one before."
    return drawing.embed(figure, name, caption)


def _stairs(panel: Any, values: Any, edges_s: Any, label: str, **style: Any) -> None:
    """A line for each entry of a command that has several."""
    entries = np.atleast_2d(np.transpose(values))
    for i, entry in enumerate(entries):
        width = {"linewidth": 2 * 0.55**i} if len(entries) > 1 else {}
        panel.stairs(entry, edges_s, baseline=None, label=None if i else label, **style | width)
