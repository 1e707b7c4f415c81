"""ARCHER's MJCF, generated from the twin's parameters."""

from collections.abc import Iterable
from xml.sax.saxutils import quoteattr

from pipeline.robots.archer.config.twin import TwinConfig
from robot import archer


def _numbers(values: Iterable[float]) -> str:
    return " ".join(repr(float(value)) for value in values)


def _wheel(twin: TwinConfig, index: int) -> str:
    position = _numbers(archer.WHEEL_POSITIONS_M[index])
    across, spin = archer.WHEEL_CROSS_INERTIA_KG_M2, archer.WHEEL_SPIN_INERTIA_KG_M2
    return f"""
      <body name="wheel{index + 1}" pos="{position}" zaxis="{position}">
        <joint name={quoteattr(twin.names.wheel_joints[index])} axis="0 0 1"/>
        <inertial pos="0 0 0" mass="{twin.body.wheel_mass_kg}"
                  diaginertia="{across} {across} {spin}"/>
        <geom class="looks" type="cylinder" size="0.06 0.006" rgba="0.9 0.5 0.1 1"/>
      </body>"""


def generate_mjcf(twin: TwinConfig) -> str:
    """Only the foot collides: a robot has been counted as fallen before anything else could."""
    body, names = twin.body, twin.names
    motors = "".join(
        f"\n    <motor name={quoteattr(actuator)} joint={quoteattr(joint)}/>"
        for actuator, joint in zip(names.wheel_actuators, names.wheel_joints, strict=True)
    )
    return f"""<mujoco model="archer">
  <option timestep="{archer.TICK_S}" integrator="RK4" gravity="0 0 {-archer.GRAVITY_M_S2}"/>
  <size memory="256K"/>
  <default>
    <geom friction="{body.friction}"/>
    <default class="looks"><geom contype="0" conaffinity="0"/></default>
  </default>
  <worldbody>
    <light pos="0 0 5" directional="true"/>
    <geom name="floor" type="plane" size="15 15 1" rgba="0.8 0.8 0.8 1"/>
    <body name="torso" pos="0 0 0.5">
      <freejoint name={quoteattr(names.root_joint)}/>
      <inertial pos="{_numbers(body.torso_centre_of_mass_m)}" mass="{body.torso_mass_kg}"
                diaginertia="{_numbers(body.torso_inertia_kg_m2)}"/>
      <geom class="looks" size="0.08" rgba="0.2 0.3 0.5 1"/>
      {"".join(_wheel(twin, index) for index in range(3))}
      <body name="foot" pos="0 0 {-archer.LEG_LENGTH_M}">
        <joint name={quoteattr(names.leg_joint)} type="slide" axis="0 0 1"
               range="0 {archer.LEG_TRAVEL_M}" solreflimit="{2 * archer.TICK_S} 1"/>
        <inertial pos="0 0 0" mass="{body.foot_mass_kg}"
                  diaginertia="{_numbers(archer.FOOT_INERTIA_KG_M2)}"/>
        <geom name="foot" size="{archer.FOOT_RADIUS_M}" rgba="0.1 0.1 0.1 1"/>
        <geom class="looks" type="capsule" size="0.008" fromto="0 0 0 0 0 0.3"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position name={quoteattr(names.leg_actuator)} joint={quoteattr(names.leg_joint)}
              kp="{body.leg_stiffness_n_m}" forcerange="{-body.leg_force_limit_n} 0"/>{motors}
  </actuator>
</mujoco>
"""
