"""A MuJoCo twin's trials in pictures. They are drawn from the model's geoms, with no OpenGL."""

from collections.abc import Callable, Sequence
from typing import Any

import mujoco
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from pipeline.pages import drawing, gif
from pipeline.pages.page import Html
from pipeline.twin.interface import Shown
from pipeline.twin.trials import PUSH_S, Trace
from pipeline.twin.world import TERRAIN, World

# As in MuJoCo's viewer, geoms of higher groups are hidden.
_SHOWN_GROUPS = 3
_MUJOCO_GREY = (0.5, 0.5, 0.5, 1.0)
_PUSH_SHOWN_S = 0.3


def animate(world: World, trace: Trace, title: str, unit: str) -> bytes:
    """From the side, with a camera that follows the torso. An arrow shows each push."""
    model, data = world.model, world.at_start()
    geoms, colours = _shown_geoms(world)

    def shapes() -> list[np.ndarray]:
        turns = data.geom_xmat.reshape(-1, 3, 3)
        return [(data.geom_xpos[g] + world.outlines[g] @ turns[g].T)[:, ::2] for g in geoms]

    moves = model.body_weldid[model.geom_bodyid[geoms]] > 0
    tops_m = np.array([shape[:, 1].max() for shape in shapes()])
    tall_m = tops_m[moves].max(initial=data.xpos[world.torso, 2]) - world.floor_m
    marks_m = float(f"{tall_m / 3:.0e}")

    figure = Figure(figsize=(6.0, 3.2), dpi=90, layout="constrained")
    figure.suptitle(title, parse_math=False, fontsize=10, wrap=True)
    axes = figure.add_subplot(aspect="equal")
    axes.set(xlim=tall_m * np.array([-1.6, 1.6]), ylim=tall_m * np.array([-0.25, 1.3]))
    axes.set_axis_off()
    ground = world.ground.pieces().reshape(-1, 2) + np.array([0.0, world.floor_m])
    floor = axes.plot([], [], color=gif.GROUND, linewidth=3)[0]
    marks = axes.plot([], [], "|", color=gif.BODY)[0]
    bodies = PolyCollection([], edgecolors="white", linewidths=0.4)
    axes.add_collection(bodies, autolim=False)
    push = axes.plot([], [], color=gif.GOAL, linewidth=3, markevery=[1], markersize=9)[0]
    clock = axes.text(0.02, 0.96, "", transform=axes.transAxes, verticalalignment="top")
    # The first frame sets the GIF's palette, so it has to hold the colour of a push.
    axes.text(0.98, 0.96, "► push", color=gif.GOAL, transform=axes.transAxes, ha="right", va="top")

    def move(row: int) -> None:
        data.qpos, time_s = trace.qpos[row], trace.time_s[row]
        mujoco.mj_kinematics(model, data)
        x, _, z = data.xipos[world.torso]
        camera = np.array([x, world.height_m(x) if world.ground.slope_rad else world.floor_m])
        places = marks_m * (np.arange(-8, 9) + round(x / marks_m))
        floor.set_data(*(ground - camera).T)
        marks.set_data(places - x, world.height_m(places) - camera[1] - 0.05 * tall_m)
        outlines = [s[ConvexHull(s, qhull_options="QJ").vertices] - camera for s in shapes()]
        far_first = np.argsort(-data.geom_xpos[geoms, 1].round(6), kind="stable")
        bodies.set_verts([outlines[i] for i in far_first])
        bodies.set_facecolor([colours[i] for i in far_first])
        push.set_data([], [])
        for at_s, impulse in trace.trial.pushes:
            side = np.sign(np.ravel(impulse)[0])
            if side and at_s <= time_s < at_s + PUSH_S + _PUSH_SHOWN_S:
                push.set_data(-side * tall_m * np.array([0.5, 0.15]), [z - camera[1]] * 2)
                push.set_marker(">" if side > 0 else "<")
        asked = [command for at_s, command in trace.trial.commands if at_s <= time_s][-1]
        clock.set_text(f"{time_s:.1f} s, command {np.round(asked, 2)} {unit}")

    return gif.film(figure, [floor, marks, bodies, push, clock], gif.shown_rows(trace.time_s), move)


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
                panel.stairs(tracked(trace), times_s, baseline=None, color=colour, label=label)
        trial = runs[0].showcase.outcomes[scenario].trial
        at_s, commands = zip(*trial.commands, strict=True)
        style: dict[str, Any] = drawing.GOAL | {"label": "command"}
        panel.stairs(commands, [*at_s, trial.duration_s], baseline=None, **style)
        for time_s, _ in trial.pushes:
            panel.axvline(time_s, color=drawing.ORANGE, linewidth=0.8)
        panel.set(title=scenario, xlabel="time (s)", ylabel=f"{name.lower()} ({unit})")
    axes[0].legend()
    caption = f"The {name.lower()} at each step on the twin. Orange lines are pushes."
    return drawing.embed(figure, name, caption)
