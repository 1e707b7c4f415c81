"""RABBIT in MuJoCo: free to move in its plane, on two feet that touch, slip and lift.

The links' inertias include the geared motors, and are more than a rod could have. MuJoCo takes them
as they are, so the joints have no armature. Only the feet collide, and nothing else holds it up.
"""

import math

import mujoco
import numpy as np

from pipeline.robots.rabbit.config import BodyConfig
from pipeline.robots.rabbit.twin.linkage import FEMUR, TIBIA, TORSO, Link
from pipeline.robots.rabbit.twin.trial import Ground

TIME_STEP_S = 0.002
FOOT_RADIUS_M = 0.01
_LEVEL_M, _TILE_M, _TILES, _RAMP_M = 0.5, 0.25, 40, 50.0


def profile(ground: Ground) -> np.ndarray:
    """The ground's straight pieces, each from (x, z) to (x, z): [pieces, 2, 2]."""
    pieces = [((-1e4, 0.0), (_LEVEL_M, 0.0))]
    if ground.roughness_m:
        heights = np.random.default_rng([ground.seed, 1]).uniform(0, ground.roughness_m, _TILES)
        edges = _LEVEL_M + _TILE_M * np.arange(_TILES + 1)
        pieces += [((edges[i], z), (edges[i + 1], z)) for i, z in enumerate(heights)]
    x, far_m = pieces[-1][1][0], _RAMP_M if ground.slope_rad else 1e4
    return np.array([*pieces, ((x, 0.0), (x + far_m, far_m * math.tan(ground.slope_rad)))])


def build_model(body: BodyConfig, ground: Ground, seed: int | None = None) -> mujoco.MjModel:
    """With a seed, each link's mass and the friction are drawn from the body's spread.

    qpos is (x, z, pitch) of the hip and torso, and then each leg's hip and knee. The sensors are
    the force on each foot.
    """
    draws = np.zeros(6) if seed is None else np.random.default_rng([seed, 2]).uniform(-1, 1, 6)
    shares = iter(1 + body.spread * draws)
    spec = mujoco.MjSpec()
    spec.compiler.degree = False
    spec.option.timestep = TIME_STEP_S
    # MuJoCo's soft contact would otherwise let a foot creep well inside the friction cone.
    spec.option.cone, spec.option.impratio = mujoco.mjtCone.mjCONE_ELLIPTIC, 10
    spec.default.geom.friction[0] = body.friction * next(shares)
    spec.default.geom.solref[0] = 0.01
    _add_ground(spec, ground)

    def add(parent: mujoco.MjsBody, link: Link, at_m: float, up: int) -> mujoco.MjsBody:
        share, centre = next(shares), (0, 0, up * link.centre_m)
        inertial = {"mass": share * link.mass_kg, "inertia": [share * link.inertia_kg_m2] * 3}
        return parent.add_body(pos=(0, 0, at_m), ipos=centre, explicitinertial=True, **inertial)

    torso = add(spec.worldbody, TORSO._replace(mass_kg=body.torso_kg), 0, 1)
    for axis in ((1, 0, 0), (0, 0, 1)):
        torso.add_joint(type=mujoco.mjtJoint.mjJNT_SLIDE, axis=axis)
    torso.add_joint(axis=(0, 1, 0))
    limits = (-body.torque_limit_nm, body.torque_limit_nm)
    for side in ("left", "right"):
        femur = add(torso, FEMUR, 0, -1)
        tibia = add(femur, TIBIA, -FEMUR.length_m, -1)
        femur.add_joint(name=f"{side} hip", axis=(0, 1, 0))
        tibia.add_joint(name=f"{side} knee", axis=(0, 1, 0), range=(0.05, 2.8))
        for joint in (f"{side} hip", f"{side} knee"):
            spec.add_actuator(target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT, ctrlrange=limits)
        foot = (0, 0, -TIBIA.length_m)
        tibia.add_geom(pos=foot, size=(FOOT_RADIUS_M, 0, 0), contype=0)
        tibia.add_site(name=side, pos=foot, size=(5 * FOOT_RADIUS_M, 0, 0))
        spec.add_sensor(
            type=mujoco.mjtSensor.mjSENS_TOUCH, objtype=mujoco.mjtObj.mjOBJ_SITE, objname=side
        )
    return spec.compile()


def _add_ground(spec: mujoco.MjSpec, ground: Ground) -> None:
    if not ground.slope_rad and not ground.roughness_m:
        spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1))
        return
    depth_m = 0.5
    for start, end in profile(ground):
        (run, rise), (x, z) = end - start, (start + end) / 2
        angle = math.atan2(rise, run)
        spec.worldbody.add_geom(
            type=mujoco.mjtGeom.mjGEOM_BOX,
            size=(math.hypot(run, rise) / 2, 1, depth_m),
            pos=(x + depth_m * math.sin(angle), 0, z - depth_m * math.cos(angle)),
            euler=(0, -angle, 0),
        )
