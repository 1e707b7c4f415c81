"""Compiling the twin, generated or a user's own, into a robot that we can drive."""

import copy
import functools
import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import mujoco
import numpy as np
from pydantic import PrivateAttr

from pipeline.robots.archer.config.twin import SpreadConfig, TwinConfig
from pipeline.robots.archer.twin.dimensions import leg_travel_m, measure_geometry
from pipeline.robots.archer.twin.ground import Floor, add_obstacles, lay_floor
from pipeline.robots.archer.twin.mjcf import generate_mjcf
from pipeline.robots.archer.twin.parts import (
    Limit,
    check_leg_strength,
    colliding,
    find_parts,
    use_si_controls,
    weakest_wheel,
)
from pipeline.robots.archer.twin.trial import Ground
from pipeline.twin.world import read_mjcf
from robot import archer
from robot.controller_settings import ARCHER, Geometry
from robot.errors import BadInputError

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Model:
    """A compiled model, and where the robot is in it. Leg first, then the three wheels."""

    mj: mujoco.MjModel
    torque_limit_nm: float
    steps_per_tick: int
    torso: int
    # Of position (3), quaternion (4) and leg; of velocity (3), rate (3), leg and wheels (3).
    qpos_index: tuple[int, ...]
    qvel_index: tuple[int, ...]
    ctrl_index: tuple[int, ...]
    foot_geoms: frozenset[int]
    # Whether every contact must be the foot's, which spares looking at each.
    only_foot_collides: bool
    geometry: Geometry
    leg_travel_m: float
    leg_preload: float
    floor: Floor
    weakest_wheel: Limit

    @property
    def leg_length_m(self) -> float:
        """From the torso's origin down to the centre of the foot, with the leg fully out."""
        return self.geometry.leg_length_m

    @property
    def preload_m(self) -> float:
        """Where the foot's board holds the leg in flight."""
        return self.leg_preload * self.leg_travel_m / 3


class _PackedTwin(TwinConfig):
    _models: dict[Ground, Model] = PrivateAttr(default_factory=dict)


def build_model(twin: TwinConfig, ground: Ground) -> Model:
    """Raises BadInputError, naming the cause, if the model is not a robot that we can drive.

    What had to be changed in a user's model is logged as a warning, once in each process.
    """
    source = twin.mjcf or "the model generated from [twin.body]"
    try:
        model = twin._models.get(ground) if isinstance(twin, _PackedTwin) else None
        model = model or _compile(twin, ground)
    except ValueError as error:
        raise BadInputError(f"{source}: {' '.join(str(error).split())}") from error
    # A weaker motor would clip in silence, and figures would carry the wrong limit.
    most_nm, cause = model.weakest_wheel
    if most_nm < twin.torque_limit_nm - _ROUNDING:
        raise BadInputError(
            f"{source}: {cause} to {most_nm:g} N m, which is less than twin.torque_limit_nm = "
            f"{twin.torque_limit_nm:g}. Make the two agree."
        )
    return replace(model, torque_limit_nm=twin.torque_limit_nm)


def packed(twin: TwinConfig, grounds: Iterable[Ground] = ()) -> TwinConfig:
    """The twin to send to another process, which then needs none of the user's files.

    It holds the compiled model, meshes and all, on level ground and on each of `grounds`.
    """
    if not twin.mjcf:
        return twin
    parcel = _PackedTwin(**dict(twin))
    parcel._models = {ground: build_model(twin, ground) for ground in {Ground(), *grounds}}
    return parcel


def geometry_of(twin: TwinConfig) -> Geometry:
    """The dimensions to control this twin with. The generated model has ARCHER's."""
    return build_model(twin, Ground()).geometry if twin.mjcf else ARCHER


def randomised(model: Model, spread: SpreadConfig, seed: int) -> Model:
    """A copy with another mass, centre of mass, leg stiffness, friction and torque limit."""
    draw = np.random.default_rng([seed, 1]).uniform(-1.0, 1.0, 7)
    mj, leg = copy.copy(model.mj), model.ctrl_index[0]
    mj.body_mass[model.torso] *= 1.0 + spread.mass * draw[0]
    mj.body_inertia[model.torso] *= 1.0 + spread.mass * draw[0]
    mj.body_ipos[model.torso] += spread.centre_of_mass_m * draw[1:4]
    # Otherwise MuJoCo would skip the offset of a body that was compiled with none.
    mj.body_sameframe[model.torso] = 0
    mj.actuator_gainprm[leg, 0] *= 1.0 + spread.stiffness * draw[4]
    mj.actuator_biasprm[leg, 1] *= 1.0 + spread.stiffness * draw[4]
    was = mj.geom_friction[list(model.foot_geoms), 0].max()
    mj.geom_friction[:, 0] *= 1.0 + spread.friction * draw[5]
    if was and mj.opt.cone == int(mujoco.mjtCone.mjCONE_PYRAMIDAL):
        # This cone makes the ground softer as mu^2 (1 + mu^2), and from 1.2 on no hop would last.
        now = mj.geom_friction[list(model.foot_geoms), 0].max()
        mj.opt.impratio *= now**2 * (1 + now**2) / (was**2 * (1 + was**2))
    mujoco.mj_setConst(mj, mujoco.MjData(mj))
    limit_nm = model.torque_limit_nm * (1.0 + spread.torque_limit * float(draw[6]))
    return replace(model, mj=mj, torque_limit_nm=limit_nm)


def _compile(twin: TwinConfig, ground: Ground) -> Model:
    """Once to survey the model as it is written, and again with the ground added."""
    spec = (
        read_mjcf(Path(twin.mjcf)) if twin.mjcf else mujoco.MjSpec.from_string(generate_mjcf(twin))
    )
    step_notes = _fit_timestep(spec.option)
    written = spec.compile()
    floor, floor_notes = lay_floor(spec, written, find_parts(written, twin.names))
    add_obstacles(spec, ground, floor)

    mj = spec.compile()
    # A silent reset would turn a simulation that blew up into a robot standing at the origin.
    mj.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_AUTORESET)
    parts = find_parts(mj, twin.names)
    control_notes = use_si_controls(parts)
    others = colliding(mj) & (mj.body_weldid[mj.geom_bodyid] != 0)
    others[parts.foot_geoms] = False
    pose, speed = int(parts.root.qposadr[0]), int(parts.root.dofadr[0])
    model = Model(
        mj=mj,
        torque_limit_nm=twin.torque_limit_nm,
        steps_per_tick=round(archer.TICK_S / mj.opt.timestep),
        torso=parts.torso,
        qpos_index=(*range(pose, pose + 7), int(parts.joints[0].qposadr[0])),
        qvel_index=(*range(speed, speed + 6), *(int(joint.dofadr[0]) for joint in parts.joints)),
        ctrl_index=tuple(int(actuator.id) for actuator in parts.actuators),
        foot_geoms=frozenset(parts.foot_geoms),
        only_foot_collides=not others.any(),
        geometry=measure_geometry(mj, parts) if twin.mjcf else ARCHER,
        leg_travel_m=leg_travel_m(parts),
        leg_preload=twin.body.leg_preload,
        floor=floor,
        weakest_wheel=weakest_wheel(mj, parts),
    )
    if twin.mjcf:
        check_leg_strength(mj, parts)
    for note in (*parts.notes, *step_notes, *control_notes, *floor_notes):
        _say_once(f"{twin.mjcf}: {note}")
    return model


def _fit_timestep(option: mujoco.MjOption) -> list[str]:
    """The longest step that divides the control tick and is no longer than the model's."""
    written_s = option.timestep
    if not 0.0 < written_s < math.inf:
        raise ValueError(f"its timestep must be a positive number of seconds, not {written_s:g}")
    steps = archer.TICK_S / written_s
    if round(steps) and abs(steps - round(steps)) <= _ROUNDING:
        return []
    option.timestep = archer.TICK_S / math.ceil(steps)
    note = f"its timestep of {written_s:g} s became {option.timestep:g} s, to divide the 1 ms tick"
    if option.integrator != int(mujoco.mjtIntegrator.mjINT_EULER):
        return [note]
    option.integrator = mujoco.mjtIntegrator.mjINT_RK4
    return [f"{note}, and MuJoCo's default integrator became RK4"]


@functools.cache
def _say_once(note: str) -> None:
    logging.getLogger(__name__).warning("note: %s", note)
