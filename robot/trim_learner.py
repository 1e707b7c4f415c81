"""Learning in flight the lean at which the robot stays in place.

That lean has two parts. The trim belongs to the robot: it turns with the body, changes slowly, and
is worth keeping. The steady lean answers moving ground or a steady push: it is fixed in the world,
follows quickly, and ends with the flight.
"""

from __future__ import annotations

from typing import NamedTuple

from robot import archer, wheels
from robot.controller_settings import Geometry
from robot.elementwise import FLOATS, Number, Ops, Pair, select
from robot.rotations import cross, rotate, up_axis
from robot.state import RobotState

_G = archer.GRAVITY_M_S2
# Two fractions measured on the twin. The trim is a lean at touchdown, when the leg is longer than
# on average and an offset of the centre of mass is a smaller angle. And the lean that keeps a speed
# is less than half of the leg's sweep. An error in either leaves no lasting offset from the goal.
_TOUCHDOWN_SHARE = 0.92
_SWEEP_SHARE = 0.27
_HEIGHT_SHARE = 0.83  # the centre of mass's height in stance, as a fraction of the leg's length
_STANCE_S = (0.03, 0.3)
_DESCENT_S = (0.05, 0.6)
# A descent that differs more than this from free fall was held, by a hand or by a tether.
_FREE_FALL_SHARE = 0.15

# Every limit is for each axis. The lab's trims have ranged from -0.033 to +0.026 rad.
_TRIM_LIMIT_RAD = 0.08
# The trim is close to the mean of the first hops, and later of the last ten or so.
_FIRST_GAIN, _LAST_GAIN = 0.8, 0.1
_FIRST_STEP_RAD, _LAST_STEP_RAD = 0.04, 0.001
_AGREEMENT_RAD = 0.008
# A miss that changes by more than this from one hop to the next is a shove. Leaning against it
# would add to the law's own braking, which is what fells the robot. A shove can span two hops.
_SHOVE_RAD, _HOPS_AFTER_A_SHOVE = 0.02, 2

# The measured part of the steady lean follows slowly while a miss could be noise, and quickly when
# it is larger. One hop moves it only so far.
_SLOW_GAIN, _QUICK_GAIN, _NOISE_RAD = 0.1, 0.9, 0.004
_MEASURED_STEP_RAD, _MEASURED_LIMIT_RAD = 0.008, 0.1
# At this speed a hop counts half, since the lean that the speed itself needs is known only roughly.
_TRAVELLING_M_S = 0.25

# A push also upsets the law's own balance. A small integral of the parked robot's error ends that.
_INTEGRAL_GAIN_RAD_M, _INTEGRAL_STEP_RAD, _INTEGRAL_LIMIT_RAD = 0.03, 0.0015, 0.02
_PARKED_M_S = 0.04
# A stance servo ends that error sooner by itself, and the whole gain would then overshoot the goal.
_STEERED_INTEGRAL_SHARE = 0.5


class MeasuredHop(NamedTuple):
    """From one apex to the next. Pairs are in the world frame.

    The figures mean nothing unless `whole` is true.
    """

    whole: Number
    # The touchdown lean that would hold the robot still, on still ground and with no push.
    trim_rad: Pair
    # The same, with the ground and the push as they were.
    still_rad: Pair
    velocity_m_s: Pair


class _Moment(NamedTuple):
    """The centre of mass at one time in flight. The horizontal parts are x, then y."""

    time_s: Number = -10.0
    climb_m_s: Number = 0.0
    vx: Number = 0.0
    ux: Number = 0.0
    lean_x: Number = 0.0
    vy: Number = 0.0
    uy: Number = 0.0
    lean_y: Number = 0.0


_ALONG_X, _ALONG_Y = slice(2, 5), slice(5, 8)  # a moment's v, u and lean on each axis


class HopMeter:
    """Measures from each hop the lean at which the robot would have stayed in place.

    The ground pushes through the foot. So over a stance, on each horizontal axis,

        change of u = (vertical impulse / m) (mean lean - trim),    u = v + H / (m l),

    where m is the mass, v the velocity of the centre of mass, H the angular momentum about it, and
    l its height. That balance holds on moving ground too. A steady push shows in flight, where it
    is measured and taken out. What remains is the trim. No fitted model of the hop is needed.

    Call `update` at every tick. It gives a hop at the apex that ends it.
    """

    def __init__(self, ops: Ops, geometry: Geometry) -> None:
        self._ops, self._centre_m = ops, geometry.centre_of_mass_m
        self._height_m = _HEIGHT_SHARE * geometry.leg_length_m
        self._before: RobotState | None = None
        self._apex = self._touchdown = _Moment()
        self._contact_s: Number = self._apex.time_s
        self._rising: Number = False
        # Summed over the stance: a weight, and that weight times the lean along x and along y.
        self._sums = (0.0, 0.0, 0.0)

    def update(self, state: RobotState, steering_m_s: float = 0.0) -> MeasuredHop | None:
        """`steering_m_s` is the velocity that a stance servo makes of a radian of lean, or 0."""
        ops, before, self._before = self._ops, self._before or state, state
        if ops.any(state.contact):
            self._follow_stance(before, state)
        at_apex = self._rising & (state.velocity_m_s[2] <= 0.0)
        if not ops.any(at_apex):
            return None
        apex = self._moment(state)
        hop = self._hop(at_apex, self._apex, self._touchdown, apex, steering_m_s)
        self._apex = _Moment(*select(ops, at_apex, apex, self._apex))
        self._rising = self._rising & (at_apex ^ True)
        return hop

    def _follow_stance(self, before: RobotState, state: RobotState) -> None:
        ops, contact = self._ops, state.contact
        landed = contact & (state.time_s - self._contact_s > archer.SHORTEST_FLIGHT_S)
        if ops.any(landed):
            self._touchdown = _Moment(*select(ops, landed, self._moment(before), self._touchdown))
            self._sums = select(ops, landed, (0.0, 0.0, 0.0), self._sums)
        self._contact_s = ops.where(contact, state.time_s, self._contact_s)
        # A foot that chatters on landing leaves the ground while the body still sinks.
        self._rising = ops.where(contact, state.velocity_m_s[2] > 0.0, self._rising)
        # The leg's compression stands in for its force.
        weight, (x, y, _) = contact * state.leg_m, up_axis(state.quat_wxyz)
        total, along_x, along_y = self._sums
        self._sums = (total + weight, along_x + weight * x, along_y + weight * y)

    def _moment(self, state: RobotState) -> _Moment:
        quat, rate = state.quat_wxyz, state.rate_rad_s
        (p, q, r), (jx, jy, jz) = rate, archer.INERTIA_KG_M2
        a, b, c = wheels.momentum(state.wheel_speeds_rad_s)
        hx, hy, _ = rotate(quat, (jx * p + a, jy * q + b, jz * r + c))
        (vx, vy, vz), (dx, dy, dz) = state.velocity_m_s, rotate(quat, cross(rate, self._centre_m))
        vx, vy, arm = vx + dx, vy + dy, archer.MASS_KG * self._height_m
        x, y, _ = up_axis(quat)
        return _Moment(state.time_s, vz + dz, vx, vx + hy / arm, x, vy, vy - hx / arm, y)

    def _hop(
        self, ended: Number, first: _Moment, down: _Moment, last: _Moment, steering_m_s: float
    ) -> MeasuredHop:
        descent_s, rest_s = down.time_s - first.time_s, last.time_s - down.time_s
        stance_s, fall_m_s = self._contact_s - down.time_s, _G * descent_s
        whole = (
            ended
            & (descent_s > _DESCENT_S[0]) & (descent_s < _DESCENT_S[1])
            & (stance_s > _STANCE_S[0]) & (stance_s < _STANCE_S[1]) & (self._sums[0] > 0.0)
            & (abs(first.climb_m_s - down.climb_m_s - fall_m_s) < _FREE_FALL_SHARE * fall_m_s)
        )  # fmt: skip
        # A hop that is not whole must not divide by zero.
        descent_s, total = select(self._ops, whole, (descent_s, self._sums[0]), (1.0, 1.0))
        impulse_m_s = self._ops.maximum(last.climb_m_s - down.climb_m_s + _G * rest_s, 0.1)

        def along(axis: slice, summed_lean: Number) -> tuple[Number, ...]:
            (v0, u0, _), (_, u1, lean), (v2, u2, _) = first[axis], down[axis], last[axis]
            pushed = (u1 - u0) * rest_s / descent_s
            trim = summed_lean / total - (u2 - u1 - pushed) / impulse_m_s
            velocity = 0.5 * (v0 + v2)
            sweep = _SWEEP_SHARE * velocity * stance_s / self._height_m
            still = lean + sweep - (u2 - u0) / self._ops.maximum(impulse_m_s, steering_m_s)
            return _TOUCHDOWN_SHARE * trim, still, velocity

        x, y = along(_ALONG_X, self._sums[1]), along(_ALONG_Y, self._sums[2])
        return MeasuredHop(whole, *zip(x, y))


def trim_limit_rad(gated_rad: Pair) -> float:
    """The largest trim on either axis, for a bundle that was gated with this one."""
    return max(_TRIM_LIMIT_RAD, *map(abs, gated_rad))


class TrimLearner:
    """One flight's estimates, of one robot or of a batch.

    `trim_rad` is in the body frame. `steady_rad` is in the world frame, and is added to the law's.
    `agreeing_hops` is how many of the latest hops in a row have agreed with the trim.
    """

    def __init__(self, trim_rad: Pair, geometry: Geometry, ops: Ops = FLOATS) -> None:
        self.trim_rad = trim_rad
        self.agreeing_hops: Number = 0
        self._hops: Number = 0
        self._ops, self._geometry = ops, geometry
        self._limit_rad = trim_limit_rad(trim_rad)
        self._meter: HopMeter | None = None
        self._last_still_rad: Pair = (0.0, 0.0)
        self._hops_to_skip: Number = 0
        self.steady_rad: Pair = (0.0, 0.0)
        self._measured_rad = self._integral_rad = self.steady_rad

    def update(
        self, state: RobotState, goal_m: Pair, yaw_rad: Number, steering_m_s: float = 0.0
    ) -> None:
        """Call this or `pause` at every tick. `yaw_rad` is the heading that is being held."""
        self._meter = self._meter or HopMeter(self._ops, self._geometry)
        hop = self._meter.update(state, steering_m_s)
        if hop is None or not self._ops.any(hop.whole):
            return
        cos, sin = self._ops.cos(yaw_rad), self._ops.sin(yaw_rad)
        (x, y), (a, b) = hop.trim_rad, self.trim_rad
        miss_a, miss_b = cos * x + sin * y - a, cos * y - sin * x - b
        agrees = (abs(miss_a) < _AGREEMENT_RAD) & (abs(miss_b) < _AGREEMENT_RAD)
        run = self.agreeing_hops
        self.agreeing_hops = self._ops.where(hop.whole, (run + 1) * agrees, run)
        hop = hop._replace(whole=hop.whole & self._is_calm(hop))
        self._hops = self._hops + hop.whole
        a, b = self.trim_rad = self._next_trim(hop, a, miss_a), self._next_trim(hop, b, miss_b)
        (x, y), (px, py, _) = hop.still_rad, state.position_m
        share = self._ops.where(steering_m_s > 0.0, _STEERED_INTEGRAL_SHARE, 1.0)
        first = self._next_steady(hop, 0, x - (cos * a - sin * b), share * (px - goal_m[0]))
        second = self._next_steady(hop, 1, y - (sin * a + cos * b), share * (py - goal_m[1]))
        self._measured_rad, self._integral_rad, self.steady_rad = zip(first, second)

    def pause(self) -> None:
        """This tick's state is not to be learned from, and so neither is its hop."""
        self._meter = None

    def _is_calm(self, hop: MeasuredHop) -> Number:
        ops, (x, y), (last_x, last_y) = self._ops, hop.still_rad, self._last_still_rad
        shoved = (self._hops > 0) & (ops.maximum(abs(x - last_x), abs(y - last_y)) > _SHOVE_RAD)
        to_skip = ops.where(shoved, _HOPS_AFTER_A_SHOVE, self._hops_to_skip - 1)
        self._hops_to_skip = ops.where(hop.whole, to_skip, self._hops_to_skip)
        self._last_still_rad = select(ops, hop.whole, hop.still_rad, self._last_still_rad)
        return self._hops_to_skip <= 0

    def _next_trim(self, hop: MeasuredHop, trim_rad: Number, miss_rad: Number) -> Number:
        maximum = self._ops.maximum
        count = maximum(self._hops, 1)
        change = hop.whole * maximum(_FIRST_GAIN / count, _LAST_GAIN) * miss_rad
        step = maximum(_FIRST_STEP_RAD / count, _LAST_STEP_RAD)
        return self._within(trim_rad + self._within(change, step), self._limit_rad)

    def _next_steady(
        self, hop: MeasuredHop, axis: int, seen_rad: Number, error_m: Number
    ) -> tuple[Number, Number, Number]:
        """The measured part, the integral, and their sum."""
        (vx, vy), within = hop.velocity_m_s, self._within

        def weight(half_at_m_s: float) -> Number:
            return hop.whole / (1.0 + (vx * vx + vy * vy) / half_at_m_s**2)

        measured, integral = self._measured_rad[axis], self._integral_rad[axis]
        miss = seen_rad - measured
        doubt = _NOISE_RAD**2 / (_NOISE_RAD**2 + miss * miss)
        change = within(
            (_QUICK_GAIN + (_SLOW_GAIN - _QUICK_GAIN) * doubt) * miss, _MEASURED_STEP_RAD
        )
        measured = within(measured + weight(_TRAVELLING_M_S) * change, _MEASURED_LIMIT_RAD)
        change = within(-_INTEGRAL_GAIN_RAD_M * error_m, _INTEGRAL_STEP_RAD)
        integral = within(integral + weight(_PARKED_M_S) ** 2 * change, _INTEGRAL_LIMIT_RAD)
        return measured, integral, measured + integral

    def _within(self, value: Number, limit: Number) -> Number:
        return self._ops.minimum(self._ops.maximum(value, -limit), limit)
