"""The `[twin]` and `[controller]` tables of a config."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pipeline.config.tables import Section
from robot import archer
from robot.controller_settings import ARCHER, ControllerSettings, Geometry

_Positive = Annotated[float, Field(gt=0, le=1000)]
_Gain = Annotated[float, Field(ge=0, le=10_000)]
_Offset = Annotated[float, Field(ge=-0.05, le=0.05)]
_DEFAULT = ControllerSettings()


class NoiseConfig(Section):
    """The sensors, when the estimator is in the loop. Noise is a standard deviation per axis."""

    pose_rate_hz: float = Field(240.0, ge=10, le=1000)
    """Motion-capture frame rate."""
    pose_delay_s: float = Field(0.005, ge=0, le=0.1)
    """Age of a pose on arrival."""
    pose_position_m: float = Field(0.0005, ge=0, le=0.1)
    """Noise of a pose's position."""
    pose_attitude_rad: float = Field(0.003, ge=0, le=0.5)
    """Noise of its attitude."""
    dropouts_per_s: float = Field(0.5, ge=0, le=100)
    """How often poses stop coming."""
    dropout_s: float = Field(0.03, ge=0, le=10)
    """How long a dropout lasts."""
    imu_attitude_rad: float = Field(0.0005, ge=0, le=0.5)
    """Noise of the IMU attitude."""
    imu_yaw_drift_rad_s: float = Field(0.01, ge=0, le=1)
    """Drift of the IMU's yaw."""
    gyro_rad_s: float = Field(0.005, ge=0, le=5)
    """Noise of the body rate."""
    wheel_speed_rad_s: float = Field(0.5, ge=0, le=100)
    """Noise of a wheel's speed."""
    leg_rate_m_s: float = Field(0.02, ge=0, le=5)
    """Noise of the leg's rate."""
    torque_delay_s: float = Field(0.001, ge=0, le=0.05)
    """From command to torque."""


class SpreadConfig(Section):
    """Each randomised trial draws its parameters uniformly, within this of the nominal values."""

    mass: float = Field(0.05, ge=0, le=0.5)
    """Fraction of the torso's mass and inertia."""
    centre_of_mass_m: float = Field(0.001, ge=0, le=0.02)
    """Shift of the torso's centre of mass, each axis."""
    stiffness: float = Field(0.1, ge=0, le=0.5)
    """Fraction of the leg's stiffness."""
    friction: float = Field(0.3, ge=0, le=0.9)
    """Fraction of the friction coefficient."""
    torque_limit: float = Field(0.05, ge=0, le=0.5)
    """Fraction of the torque limit."""


class NamesConfig(Section):
    """The joints and actuators to drive in a user's MJCF. The defaults are the lab's."""

    root_joint: str = "root"
    """The torso's free joint."""
    leg_joint: str = "knee"
    """The foot's slide joint."""
    leg_actuator: str = "position_actuator"
    """The leg's position actuator."""
    wheel_joints: tuple[str, str, str] = ("joint_wheel1", "joint_wheel2", "joint_wheel3")
    """The wheels' hinges."""
    wheel_actuators: tuple[str, str, str] = (
        "wheel1_actuator",
        "wheel2_actuator",
        "wheel3_actuator",
    )
    """The wheels' motors."""


class BodyConfig(Section):
    """The parameters that the MuJoCo model is generated from."""

    torso_mass_kg: float = Field(archer.TORSO_MASS_KG, ge=0.1, le=100)
    """Torso mass."""
    torso_centre_of_mass_m: tuple[_Offset, _Offset, _Offset] = archer.TORSO_CENTRE_OF_MASS_M
    """In the torso's frame."""
    torso_inertia_kg_m2: tuple[_Positive, _Positive, _Positive] = archer.TORSO_INERTIA_KG_M2
    """Principal inertias of the torso."""
    wheel_mass_kg: float = Field(archer.WHEEL_MASS_KG, ge=0.01, le=10)
    """Mass of a wheel."""
    foot_mass_kg: float = Field(archer.FOOT_MASS_KG, ge=0.05, le=10)
    """Foot mass."""
    leg_stiffness_n_m: float = Field(archer.LEG_STIFFNESS_N_M, ge=100, le=1e5)
    """Gain of the leg's actuator."""
    leg_force_limit_n: float = Field(archer.LEG_FORCE_LIMIT_N, ge=10, le=1e4)
    """The most that the leg can push."""
    leg_preload: float = Field(1.0, ge=0.1, le=2.5)
    """How far the leg is drawn in before each touchdown. 1 is a third of its travel."""
    friction: float = Field(1.0, gt=0, le=5)
    """Friction coefficient of foot and ground."""


class TwinConfig(Section):
    """The full-body MuJoCo twin."""

    torque_limit_nm: float = Field(archer.TORQUE_LIMIT_NM, gt=0, le=100)
    """The limit of each wheel's torque, in the twin and in the controller."""
    mjcf: str = ""
    """Your own MJCF file, in place of the generated model."""
    learn_trim: bool = True
    """Learn the trim, and lean against a steady drift or push, as the robot does."""
    body: BodyConfig = BodyConfig()
    """The generated model's parameters."""
    names: NamesConfig = NamesConfig()
    """Joint and actuator names."""
    noise: NoiseConfig = NoiseConfig()
    """Sensor noise and delay."""
    spread: SpreadConfig = SpreadConfig()
    """Randomisation of the robot."""

    def with_fixed_trim(self) -> Self:
        """The twin with trim learning off, for trials that measure the trim or the hop model."""
        return self.model_copy(update={"learn_trim": False})

    @model_validator(mode="after")
    def _one_source_of_figures(self) -> Self:
        if self.mjcf and self.body != BodyConfig():
            raise ValueError("twin.body has no effect on the model in twin.mjcf: edit that file")
        return self


class ControllerConfig(Section):
    """The attitude controller and the estimator, in the twin and on the robot."""

    tracker: Literal["scheduled", "pd", "bezier"] = "scheduled"
    """In flight: a PD that is scheduled on the time to touchdown, the paper's PD with fixed gains,
    or Lemma 1's Bezier curve and RES-CLF."""
    schedule_power: float = Field(_DEFAULT.schedule_power, ge=0.1, le=10)
    """`scheduled`: the error falls as this power of t, the time to touchdown plus a margin."""
    schedule_margin_s: float = Field(_DEFAULT.schedule_margin_s, ge=0.001, le=1)
    """`scheduled`: that margin."""
    schedule_inertia_kg_m2: _Gain = _DEFAULT.schedule_inertia_kg_m2
    """`scheduled`: the damping in roll and pitch is this, divided by t."""
    schedule_kd_nm_s_rad: _Gain = _DEFAULT.schedule_kd_nm_s_rad
    """`scheduled`: the limit of that damping."""
    schedule_yaw_gains: tuple[_Gain, _Gain] = _DEFAULT.schedule_yaw_gains
    """`scheduled`: stiffness and damping in yaw, in N m / rad and N m s / rad."""
    kp_nm_rad: tuple[_Gain, _Gain, _Gain] = _DEFAULT.kp_nm_rad
    """PD stiffness in roll, pitch and yaw."""
    kd_nm_s_rad: tuple[_Gain, _Gain, _Gain] = _DEFAULT.kd_nm_s_rad
    """PD damping in roll, pitch and yaw."""
    clf_epsilon_s: float = Field(_DEFAULT.clf_epsilon_s, ge=0.002, le=1)
    """The RES-CLF's time scale."""
    saturation: Literal["clipped", "scaled"] = "clipped"
    """At the torque limit: clip each wheel, or scale all three alike."""
    stance: Literal["servo", "spin_down", "attitude", "by_velocity"] = "servo"
    """In stance, beside the spin-down: a velocity servo, nothing, or the fixed PD. With
    `by_velocity` that PD aims at the lean for a position error of minus the velocity, as on the
    lab's hardware."""
    servo_gain_nm_s_m: _Gain = _DEFAULT.servo_gain_nm_s_m
    """`servo`: the tilting torque for each m/s of error."""
    servo_target: tuple[_Gain, _Gain] = _DEFAULT.servo_target
    """`servo`: its target is the first of these times the policy's lean, plus the second times the
    velocity, both at touchdown."""
    servo_spin_down_nm_s_rad: float = Field(_DEFAULT.servo_spin_down_nm_s_rad, ge=0, le=1)
    """`servo`: braking of the wheels, while they are slow."""
    servo_free_speed_rad_s: float = Field(_DEFAULT.servo_free_speed_rad_s, ge=1, le=10_000)
    """`servo`: `spin_down_nm_s_rad` brakes only what the wheels' speeds, as a vector, exceed this
    by."""
    spin_down_nm_s_rad: float = Field(_DEFAULT.spin_down_nm_s_rad, ge=0, le=1)
    """Braking of the wheels in stance."""
    spin_down_yaw_share: float = Field(0.02, ge=0, le=1)
    """The fraction of that braking that acts on the mean of the three wheel speeds."""
    cruise_lean_s_m: float = Field(0.12, ge=0, le=1)
    """The lean, in rad per m/s, that holds a constant speed. It sets how far ahead of a moving goal
    the robot aims. 0: no look-ahead."""
    estimator: Literal["adaptive", "fixed"] = "adaptive"
    """`adaptive` sees a push sooner, and learns the velocity of moving ground. The stance servo
    needs that on a treadmill."""

    def settings(
        self, trim_rad: tuple[float, float], torque_limit_nm: float, geometry: Geometry = ARCHER
    ) -> ControllerSettings:
        """What the controller runs with, and what a bundle stores."""
        return ControllerSettings(
            **self.model_dump(),
            trim_rad=trim_rad,
            torque_limit_nm=torque_limit_nm,
            geometry=geometry,
        )
