"""A humanoid's twin: its motors and sensors, how it falls, and its own gates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import mujoco
import numpy as np

from pipeline.gates.verdict import Advice, Gate
from pipeline.robots.humanoid.baselines import HAND_DESIGNED
from pipeline.robots.humanoid.config import SPEED_KEYS, HumanoidConfig
from pipeline.robots.humanoid.control.estimator import Readings
from pipeline.robots.humanoid.control.settings import TICK_S, Settings
from pipeline.robots.humanoid.control.stepping import Stepper
from pipeline.robots.humanoid.control.whole_body import motor_damping
from pipeline.robots.humanoid.system import Walker
from pipeline.robots.humanoid.trials import WalkTrials
from pipeline.twin.batch import Controller
from pipeline.twin.interface import Law, TrialSet, check_fits
from pipeline.twin.mujoco_twin import MujocoTwin
from pipeline.twin.physics import Plant, TwinState
from pipeline.twin.scenario import Conditions
from pipeline.twin.trials import Trace, Trial
from robot.policy import OnnxPolicy

_LOWEST_PELVIS, _MOST_TILT_RAD = 0.55, 1.0
_FADING, _SLOWER = 0.1, 0.8
_JOINT_NOISE = 1e-3, 0.1
# A quaternion's entries are half of an angle, so the tilt is off by 5 mrad.
_IMU_NOISE = {"attitude": (5e-4, 2.5e-3), "gyro": (0.01, 0.0), "accelerometer": (0.2, 0.05)}


class OnBoard(Controller):
    """The wiring of `Stepper` to the twin. It passes on the encoders and the IMU, and no more."""

    def __init__(self, settings: Settings, count: int) -> None:
        self._stepper, self._limbs, self._rows = (
            Stepper(settings, count),
            settings.limbs,
            np.arange(count),
        )
        self._z, self._landed = np.zeros((count, len(Walker.unactuated))), np.zeros(count, bool)

    def sense(self, state: TwinState) -> np.ndarray:
        """A touchdown is reported one tick late, so that the trace records z as a step begins."""
        stepper, rows, landed = self._stepper, state.running, self._landed.copy()
        if len(rows) < len(self._rows):
            stepper.keep(np.isin(self._rows, rows))
            self._rows = rows
        imu = state.sensordata[rows]
        joints = state.qpos[rows, 7:], state.qvel[rows, 6:]
        readings = Readings(*joints, imu[:, :4], imu[:, 4:7], imu[:, 7:])
        self._z[rows] = stepper.sense(readings, state.command[rows])
        self._landed[rows] = stepper.touched_down
        return landed

    def policy_input(self, state: TwinState) -> np.ndarray:
        return self._z

    def control(self, state: TwinState, eta: np.ndarray) -> np.ndarray:
        """The motors' drivers. MuJoCo subtracts the damping's torque, and applies the limit."""
        torque_nm, speed_rad_s, damping = self._stepper.act(eta[self._rows])
        speeds, ctrl = state.qvel[self._rows, 6:], np.zeros((len(eta), state.model.nu))
        # The torque that drives a motor on fades to 0 over the last tenth of its speed.
        left = np.maximum(1 - abs(speeds) / self._limbs.speed_rad_s, 0) / _FADING
        driving = np.sign(speeds) * (torque_nm + damping * (speed_rad_s - speeds))
        excess = np.maximum(driving - left * self._limbs.torque_nm[:, 1], 0)
        ctrl[self._rows] = torque_nm + damping * speed_rad_s - np.sign(speeds) * excess
        return ctrl


class HumanoidTwin(MujocoTwin):
    system_class, hand_designed, usual_baseline = Walker, HAND_DESIGNED, "search"
    tick_s, trials_at_once, view_rad = TICK_S, 20, (0.6, 0.2)
    command_name, command_unit = "Walking speeds", "m/s, rad/s"
    tolerance, settling_s = 0.05, 4.0

    def __init__(self, config: HumanoidConfig, settings: Settings) -> None:
        self.config, self.settings, twin = config, settings, config.twin
        model, forward = settings.limbs.model, config.body.speeds[0]
        self.step_s, self.torso = settings.pendulum.step_s, model.body(1).name
        self.delay_s, self.spread = twin.delay_s, twin.spread
        self.command_range, self.crossing = (-forward / 2, forward), (forward / 2, 5 * forward)
        sizes = {model.joint(i).name: _JOINT_NOISE for i in range(1, model.njnt)} | _IMU_NOISE
        self.noise = {name: (twin.noise * a, twin.noise * b) for name, (a, b) in sizes.items()}

    @property
    def push_n_s(self) -> float:
        return self.config.body.push_n_s / 2

    @property
    def standard(self) -> WalkTrials:
        _, sideways, turning = self.config.body.speeds
        usual: dict[str, Any] = vars(super().standard) | {"unit": "m/s"}
        return WalkTrials(**usual, sideways=sideways, turning=turning, mass_kg=self.world().mass_kg)

    def spec(self) -> mujoco.MjSpec:
        spec = mujoco.MjSpec.from_string(self.settings.mjcf)
        floor = spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1))
        harden(floor, self.config.twin.friction)
        for motor, damping in zip(spec.actuators, motor_damping(self.settings), strict=True):
            motor.biastype, motor.biasprm[2] = mujoco.mjtBias.mjBIAS_AFFINE, -damping
        return spec

    def controller(self, count: int) -> OnBoard:
        return OnBoard(self.settings, count)

    def run(self, law: Law, trials: Sequence[Trial], conditions: Conditions) -> list[Trace]:
        """A command that is one number is a forward speed."""
        whole = [
            tuple((at_s, c if np.ndim(c) else (c, 0.0, 0.0)) for at_s, c in each.commands)
            for each in trials
        ]
        trials = [replace(each, commands=c) for each, c in zip(trials, whole, strict=True)]
        return super().run(law, trials, conditions)

    def fallen(self, plant: Plant) -> dict[str, np.ndarray]:
        """Only the feet meet the ground, so nothing else can hold the robot up."""
        x, _, z, _, tilt_x, tilt_y, _ = plant.qpos[:, :7].T
        lowest_m = _LOWEST_PELVIS * plant.world.model.key_qpos[0, 2]
        upness = 1 - 2 * (tilt_x**2 + tilt_y**2)
        return {
            f"the pelvis sank below {lowest_m:.2f} m": z - plant.world.height_m(x) < lowest_m,
            f"the pelvis tilted by {_MOST_TILT_RAD:g} rad": upness < np.cos(_MOST_TILT_RAD),
        }

    def tracked(self, trace: Trace) -> np.ndarray:
        """The forward, leftward and turning speed over each step and the one before, [steps, 3]."""
        w, x, y, z = trace.qpos[:, 3:7].T
        yaw_rad = np.unwrap(np.arctan2(2 * (w * z + x * y), 1 - 2 * (y**2 + z**2)))
        time_s, (east, north, _) = trace.steps.time_s, trace.steps.centre_m.T
        yaw_rad, place = np.interp(time_s, trace.time_s, yaw_rad), east + 1j * north
        end = np.arange(1, len(time_s))
        start = np.maximum(end - 2, 0)
        facing = np.exp(0.25j * (yaw_rad[start] + 2 * yaw_rad[end - 1] + yaw_rad[end]))
        walked = (place[end] - place[start]) / facing
        moved = np.array([walked.real, walked.imag, yaw_rad[end] - yaw_rad[start]])
        return (moved / (time_s[end] - time_s[start])).T

    def law_of(self, baseline: Any) -> Law:
        return baseline.law(self.settings.pendulum)

    def gate_trials(self) -> list[Trial]:
        return self.standard.holding(self.standard.extremes, self.config.seeded_gates.seed)

    def gates(self, outcomes: Sequence[Trace]) -> list[Gate]:
        error, limit = self.standard.speed_error(outcomes), self.config.gates.twin.max_speed_error
        detail = f"in m/s or rad/s, the worst of {len(outcomes)} steady commands"
        return [Gate("twin_speed_error", error, "<=", limit, "", detail)]

    def slower(self) -> dict[str, float]:
        """Config changes that ask for lower speeds."""
        speeds = zip(SPEED_KEYS, self.config.body.speeds, strict=True)
        return {f"gait.{key}": round(_SLOWER * speed, 2) for key, speed in speeds}

    def advice(self, gates: Sequence[Gate], survives: Callable[[TrialSet], bool]) -> list[Advice]:
        too_fast = Advice("The commands are probably too fast for this body.", self.slower())
        return self._for_pushes(self.config.seeded_gates, gates, survives) or [too_fast]

    def check_policy(self, name: str, policy: OnnxPolicy, manifest: dict[str, Any]) -> None:
        check_fits(self.settings.system_name, self._sizes, name, policy, manifest)

    def as_gated(self, manifest: dict[str, Any]) -> Self:
        """The stored controller, on the body that it was made for."""
        return type(self)(self.config, Settings.from_dict(manifest["controller"]))

    def caption(self) -> str:
        return (
            f"With sensor noise, {1000 * self.delay_s:g} ms of delay and a friction of "
            f"{self.config.twin.friction:g}. Pushes come while the robot steps in place. A largest "
            "push is the mean over the moments of two steps."
        )

    def details(self) -> dict[str, Any]:
        return {"pendulum": self.settings.to_dict()["pendulum"]}


def harden(floor: mujoco.MjsGeom, friction: float) -> None:
    """Make it a hard floor. On MuJoCo's usual one, a light foot that should grip creeps instead."""
    floor.contype = floor.conaffinity = floor.priority = 1
    floor.friction[0], floor.solref[0], floor.solimp[:2] = friction, 0.01, 0.99
