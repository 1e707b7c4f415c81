<!-- A planar hopper: a torso, a leg that swings at the hip, and a foot on a spring. -->
<mujoco model="pogo">
  <option timestep="0.002" integrator="implicitfast"/>
  <default>
    <geom friction="1.0" solref="0.006 1"/>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1"/>
    <body name="torso" pos="0 0 0.72">
      <joint name="forward" type="slide" axis="1 0 0"/>
      <joint name="up" type="slide" axis="0 0 1" ref="0.72"/>
      <joint name="pitch" axis="0 -1 0"/>
      <geom type="capsule" fromto="-0.35 0 0 0.35 0 0" size="0.06" mass="10"/>
      <body name="leg">
        <joint name="hip" axis="0 -1 0"/>
        <geom type="cylinder" fromto="0 0 0 0 0 -0.32" size="0.025" mass="0.5"
              contype="0" conaffinity="0" rgba="0.45 0.6 0.75 1"/>
        <body name="foot" pos="0 0 -0.55">
          <joint name="spring" type="slide" axis="0 0 1" stiffness="4500" damping="25"
                 range="0 0.35" solreflimit="0.006 1"/>
          <geom type="capsule" fromto="0 0 0 0 0 0.26" size="0.012" mass="0.1"
                contype="0" conaffinity="0" rgba="0.45 0.6 0.75 1"/>
          <geom name="toe" type="sphere" size="0.025" mass="0.1"/>
          <site name="toe" size="0.05"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="hip" joint="hip" ctrlrange="-30 30"/>
    <motor name="thrust" joint="spring" gear="-1" ctrlrange="0 150"/>
  </actuator>
  <sensor>
    <touch name="toe" site="toe"/>
  </sensor>
</mujoco>
