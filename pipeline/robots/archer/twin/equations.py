"""ARCHER's equations of motion on level ground, written elementwise for the quick twin.

The state is the whole robot's centre of mass and its angular momentum about that point, so that
flight conserves both exactly. The wheels only store momentum, and the foot is a point mass on a
slider. The ground follows MuJoCo's soft contact, with its pyramid of friction.
"""

from typing import NamedTuple

import numpy as np

from pipeline.robots.archer.twin.model import Model
from robot import archer, wheels
from robot.elementwise import Number, Ops, Quaternion, Vector
from robot.rotations import cross, inverse, multiply, rotate
from robot.state import RobotState

Matrix = tuple[Vector, Vector, Vector]

_DT = archer.TICK_S
# MuJoCo's default contact (solref 0.02 1, impedance 0.95), as an acceleration that it asks for.
_IMPEDANCE, _SETTLING_S = 0.95, 0.02
_CONTACT_DAMPING, _CONTACT_STIFFNESS = 2 / _IMPEDANCE / _SETTLING_S, 1 / _IMPEDANCE / _SETTLING_S**2
# Measured in MuJoCo: the foot rebounds from its stop at lift-off, which is what preloads the leg.
_REBOUND = 0.155
_EDGES = ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0))


class Body(NamedTuple):
    """One robot's parameters, or a batch's. "Upper" is all but the foot, in the torso's frame.

    Attributes:
        inertia_kg_m2: About the upper centre of mass, of the upper body and of the foot about its
            own centre, without the wheels' spin. The entries are xx, yy, zz, xy, xz and yz.
        softness: MuJoCo's regulariser R of each edge of the friction pyramid, in 1 / kg.
    """

    upper_kg: Number
    foot_kg: Number
    upper_centre_m: Vector
    inertia_kg_m2: tuple[Number, ...]
    stiffness_n_m: Number
    force_limit_n: Number
    preload_m: Number
    torque_limit_nm: Number
    friction: Number
    softness: Number


def body_of(model: Model) -> Body:
    """The parameters of a model that was generated from `[twin.body]`."""
    mj, leg = model.mj, model.ctrl_index[0]
    foot = mj.body("foot").id
    masses = np.array([mj.body_mass[model.torso], *[mj.body("wheel1").mass[0]] * 3])
    places = np.array([mj.body_ipos[model.torso], *archer.WHEEL_POSITIONS_M])
    centre = masses @ places / masses.sum()
    arms = places - centre
    # Three wheels on orthogonal axes: across each, two of them add their inertia.
    own = (
        mj.body_inertia[model.torso] + mj.body_inertia[foot] + 2 * archer.WHEEL_CROSS_INERTIA_KG_M2
    )
    inertia = np.diag(own + masses @ (arms**2).sum(axis=1)) - arms.T * masses @ arms
    friction = mj.geom_friction[list(model.foot_geoms), 0].max()
    pyramid = 2 * friction**2 * (1 + friction**2) / mj.opt.impratio
    return Body(
        masses.sum(),
        mj.body_mass[foot],
        tuple(centre),
        tuple(inertia[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]),
        mj.actuator_gainprm[leg, 0],
        -mj.actuator_forcerange[leg, 0],
        model.preload_m,
        model.torque_limit_nm,
        friction,
        (1 - _IMPEDANCE) / _IMPEDANCE * pyramid * mj.body_invweight0[foot, 0],
    )


class Drive(NamedTuple):
    """What the actuators deliver. The leg's force is negative, since it pushes the foot out."""

    leg_n: Number
    wheels_nm: Vector


class Motion(NamedTuple):
    """The first three are in the world frame, and belong to the whole robot's centre of mass.

    Attributes:
        spins_rad_s: Each wheel's speed about its axis, against the world and not the torso.
        edges: Which edges of the friction pyramid pushed in the last tick.
    """

    centre_m: Vector
    velocity_m_s: Vector
    momentum_nm_s: Vector
    quat_wxyz: Quaternion
    spins_rad_s: Vector
    leg_m: Number
    leg_rate_m_s: Number
    edges: tuple[Number, ...]


def released(body: Body, position_m: Vector, velocity_m_s: Vector, quat: Quaternion) -> Motion:
    """The robot with its torso at this place and velocity, not turning, and its leg fully out."""
    zero = 0.0 * body.upper_kg
    centre = _plus(position_m, rotate(quat, _centre(body, zero)))
    still, edges = (zero, zero, zero), (zero == 0.0,) * len(_EDGES)
    return Motion(centre, velocity_m_s, still, quat, still, zero, zero, edges)


def state_of(body: Body, motion: Motion, time_s: Number) -> RobotState:
    """What the sensors would tell, if they were exact."""
    quat, leg_m, leg_rate = motion.quat_wxyz, motion.leg_m, motion.leg_rate_m_s
    (x, y, _), share = _foot_from_upper(body, leg_m), _foot_share(body)
    slider = body.upper_kg * share * leg_rate
    own = _plus(rotate(inverse(quat), motion.momentum_nm_s), (-slider * y, slider * x, 0.0))
    rate = _solved(_inertia(body, leg_m), _minus(own, wheels.momentum(motion.spins_rad_s)))
    centre = _centre(body, leg_m)
    drift = _plus(cross(rate, centre), (0.0, 0.0, share * leg_rate))
    position = _minus(motion.centre_m, rotate(quat, centre))
    velocity = _minus(motion.velocity_m_s, rotate(quat, drift))
    speeds = _plus(motion.spins_rad_s, wheels.allocate(rate))
    contact = _sole_m(position, quat, leg_m) < 0.0
    return RobotState(time_s, contact, position, velocity, quat, rate, speeds, leg_m, leg_rate)


def leg_force_n(ops: Ops, body: Body, state: RobotState, set_point_m: Number) -> Number:
    """The leg's actuator only ever pushes the foot out, which is a negative force."""
    force = body.stiffness_n_m * (set_point_m - state.leg_m)
    return ops.minimum(ops.maximum(force, -body.force_limit_n), 0.0)


def _edge_forces_n(
    body: Body, state: RobotState, edges: tuple[Number, ...], drive: Drive
) -> tuple[Number, ...]:
    """The force along each edge of the pyramid, if those edges push that did in the last tick.

    Edge e pushes with (wanted - e . a) / R, where the foot's acceleration a = a0 + A F depends on
    the whole force F. That is linear in F. An edge whose force is negative drops out next time.
    """
    quat, rate, mu = state.quat_wxyz, state.rate_rad_s, body.friction
    mass_kg, axis = body.upper_kg + body.foot_kg, rotate(quat, (0.0, 0.0, 1.0))
    depth_m = -_sole_m(state.position_m, quat, state.leg_m)
    foot = _plus(_scaled(state.leg_m - archer.LEG_LENGTH_M, axis), _touch(depth_m))
    swing = cross(rotate(quat, rate), foot)
    vx, vy, vz = _plus(_plus(state.velocity_m_s, swing), _scaled(state.leg_rate_m_s, axis))
    # The foot's acceleration with no contact. The leg's force misses the centre of mass, the wheels
    # push back, and the inertia changes as the foot slides.
    (cx, cy, _), leg_n = body.upper_centre_m, drive.leg_n
    arm = _minus(foot, rotate(quat, _centre(body, state.leg_m)))
    arm_m, inertia = archer.LEG_LENGTH_M - state.leg_m, _inertia(body, state.leg_m)[1][1]
    shrinking = 2 * body.foot_kg * arm_m * state.leg_rate_m_s
    p, q, _ = _scaled(-1 / archer.WHEEL_SPIN_INERTIA_KG_M2, wheels.momentum(drive.wheels_nm))
    torque = p + cy * leg_n + shrinking * rate[0], q - cx * leg_n + shrinking * rate[1], 0.0
    whip = cross(rotate(quat, _scaled(1 / inertia, torque)), arm)
    ax, ay, az = _plus(_scaled(leg_n / body.foot_kg, axis), whip)
    wanted = (
        -_CONTACT_DAMPING * vx - ax,
        -_CONTACT_DAMPING * vy - ay,
        -_CONTACT_DAMPING * vz - az + archer.GRAVITY_M_S2 + _CONTACT_STIFFNESS * depth_m,
    )
    # Along the leg only the foot has to be moved. Across it, the whole robot gives way and turns.
    across = 1 / mass_kg + _dot(arm, arm) / inertia
    extra = 1 / body.foot_kg - across

    def response(force: Vector) -> Vector:
        return _plus(_scaled(across, force), _scaled(extra * _dot(axis, force), axis))

    east, west, north, south = (each / body.softness for each in edges)
    dx, dy = mu * (east - west), mu * (north - south)
    yielding = (
        (mu * mu * (east + west), 0.0, dx),
        (0.0, mu * mu * (north + south), dy),
        (dx, dy, east + west + north + south),
    )
    (a, b, c), (d, e, f), (g, h, i) = map(response, yielding)
    system = (a + 1, b, c), (d, e + 1, f), (g, h, i + 1)
    x, y, z = _minus(wanted, response(_solved(system, _times(yielding, wanted))))
    return tuple((z + mu * (p * x + q * y)) / body.softness for p, q in _EDGES)


def advanced(
    ops: Ops,
    body: Body,
    motion: Motion,
    state: RobotState,
    drive: Drive,
    push_n: tuple[Number, Number],
) -> Motion:
    """One semi-implicit Euler step."""
    leg_n, edges = drive.leg_n, _edge_forces_n(body, state, motion.edges, drive)
    east, west, north, south = (
        ops.maximum(force, 0.0) * (was & state.contact)
        for force, was in zip(edges, motion.edges, strict=True)
    )
    mu, quat, (p, q, r) = body.friction, motion.quat_wxyz, state.rate_rad_s
    ground = mu * (east - west), mu * (north - south), east + west + north + south
    push, mass_kg = (*push_n, 0.0), body.upper_kg + body.foot_kg

    fx, fy, fz = _scaled(_DT / mass_kg, _plus(ground, push))
    velocity = _plus(motion.velocity_m_s, (fx, fy, fz - _DT * archer.GRAVITY_M_S2))
    centre = _centre(body, motion.leg_m)
    foot = rotate(quat, _minus((0.0, 0.0, motion.leg_m - archer.LEG_LENGTH_M), centre))
    torque = _plus(
        cross(_plus(foot, _touch(-_sole_m(state.position_m, quat, state.leg_m))), ground),
        cross(rotate(quat, _minus(archer.TORSO_CENTRE_OF_MASS_M, centre)), push),
    )

    axis = rotate(quat, (0.0, 0.0, 1.0))
    whirl = _foot_from_upper(body, motion.leg_m)[2] * (p * p + q * q)
    leg_rate = motion.leg_rate_m_s + _DT * (
        (leg_n + _dot(ground, axis)) / body.foot_kg
        + (leg_n - _dot(push, axis)) / body.upper_kg
        + whirl
    )
    leg_m = motion.leg_m + _DT * leg_rate
    stopped = ops.minimum(ops.maximum(leg_m, 0.0), archer.LEG_TRAVEL_M)

    w, x, y, z = multiply(quat, (1.0, 0.5 * _DT * p, 0.5 * _DT * q, 0.5 * _DT * r))
    # One Newton step keeps a norm that is this close to 1.
    unit = 1.5 - 0.5 * (w * w + x * x + y * y + z * z)
    spin_up = _scaled(_DT / archer.WHEEL_SPIN_INERTIA_KG_M2, drive.wheels_nm)
    return Motion(
        _plus(motion.centre_m, _scaled(_DT, velocity)),
        velocity,
        _plus(motion.momentum_nm_s, _scaled(_DT, torque)),
        (unit * w, unit * x, unit * y, unit * z),
        _plus(motion.spins_rad_s, spin_up),
        stopped,
        ops.where(stopped == leg_m, leg_rate, -_REBOUND * leg_rate),
        tuple((force > 0.0) | (state.contact ^ True) for force in edges),
    )


def _touch(depth_m: Number) -> Vector:
    """From the foot's centre to where the ground acts, which is half way into the overlap."""
    return 0.0, 0.0, 0.5 * depth_m - archer.FOOT_RADIUS_M


def _sole_m(position_m: Vector, quat: Quaternion, leg_m: Number) -> Number:
    """The height of the foot's lowest point."""
    below = rotate(quat, (0.0, 0.0, leg_m - archer.LEG_LENGTH_M))[2]
    return position_m[2] + below - archer.FOOT_RADIUS_M


def _foot_share(body: Body) -> Number:
    return body.foot_kg / (body.upper_kg + body.foot_kg)


def _foot_from_upper(body: Body, leg_m: Number) -> Vector:
    return _minus((0.0, 0.0, leg_m - archer.LEG_LENGTH_M), body.upper_centre_m)


def _centre(body: Body, leg_m: Number) -> Vector:
    """The whole robot's centre of mass, in the torso's frame."""
    return _plus(body.upper_centre_m, _scaled(_foot_share(body), _foot_from_upper(body, leg_m)))


def _inertia(body: Body, leg_m: Number) -> Matrix:
    """The whole robot's, about its centre of mass."""
    (xx, yy, zz, xy, xz, yz), (x, y, z) = body.inertia_kg_m2, _foot_from_upper(body, leg_m)
    m = body.upper_kg * _foot_share(body)
    xy, xz, yz = xy - m * x * y, xz - m * x * z, yz - m * y * z
    return (
        (xx + m * (y * y + z * z), xy, xz),
        (xy, yy + m * (x * x + z * z), yz),
        (xz, yz, zz + m * (x * x + y * y)),
    )


def _solved(matrix: Matrix, right: Vector) -> Vector:
    """Cramer's rule."""
    a, b, c = matrix
    first, second, third = cross(b, c), cross(c, a), cross(a, b)
    total = _plus(
        _plus(_scaled(right[0], first), _scaled(right[1], second)), _scaled(right[2], third)
    )
    return _scaled(1 / _dot(a, first), total)


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return _dot(matrix[0], vector), _dot(matrix[1], vector), _dot(matrix[2], vector)


def _dot(a: Vector, b: Vector) -> Number:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


def _scaled(factor: Number, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]
