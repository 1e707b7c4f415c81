<!-- A small humanoid of our own. It is no model of a real robot. It follows the published figures of
     the Unitree G1's class: about 1.25 m and 33 kg, legs of 0.68 m with six joints, 90 N m in the
     hip, 130 in the knee and 45 in the ankle, and soles of 18 by 7 cm. -->
<mujoco model="built-in humanoid">
  <compiler angle="radian"/>
  <default>
    <joint damping="0.05" frictionloss="0.1"/>
    <geom type="capsule"/>
    <default class="hip"><joint armature="0.015"/><motor ctrlrange="-90 90"/></default>
    <default class="knee"><joint armature="0.025"/><motor ctrlrange="-130 130"/></default>
    <default class="ankle"><joint armature="0.008"/><motor ctrlrange="-45 45"/></default>
    <default class="arm"><joint armature="0.004"/><motor ctrlrange="-25 25"/></default>
    <default class="sole">
      <geom type="box" pos="0.03 0 -0.035" size="0.09 0.035 0.015" mass="0.4"/>
    </default>
  </default>
  <worldbody>
    <body name="pelvis" pos="0 0 0.76">
      <freejoint/>
      <geom fromto="0 -0.04 -0.03 0 0.04 -0.03" size="0.07" mass="3.8"/>
      <body name="left_hip" pos="0 0.1 -0.08">
        <joint name="left_hip_pitch" class="hip" axis="0 1 0" range="-2.2 1.6"/>
        <joint name="left_hip_roll" class="hip" axis="1 0 0" range="-0.5 1.5"/>
        <geom type="sphere" size="0.055" mass="2.4"/>
        <body name="left_thigh">
          <joint name="left_hip_yaw" class="hip" axis="0 0 1" range="-1.2 1.2"/>
          <geom fromto="0 0 -0.06 0 0 -0.29" size="0.046" mass="2.2"/>
          <body name="left_shin" pos="0 0 -0.32">
            <joint name="left_knee" class="knee" axis="0 1 0" range="0 2.6"/>
            <geom fromto="0 0 0 0 0 -0.27" size="0.036" mass="1.8"/>
            <body name="left_foot" pos="0 0 -0.31">
              <joint name="left_ankle_pitch" class="ankle" axis="0 1 0" range="-0.9 0.6"/>
              <joint name="left_ankle_roll" class="ankle" axis="1 0 0" range="-0.35 0.35"/>
              <geom type="sphere" size="0.028" mass="0.2"/>
              <geom name="left_sole" class="sole"/>
            </body>
          </body>
        </body>
      </body>
      <body name="right_hip" pos="0 -0.1 -0.08">
        <joint name="right_hip_pitch" class="hip" axis="0 1 0" range="-2.2 1.6"/>
        <joint name="right_hip_roll" class="hip" axis="1 0 0" range="-1.5 0.5"/>
        <geom type="sphere" size="0.055" mass="2.4"/>
        <body name="right_thigh">
          <joint name="right_hip_yaw" class="hip" axis="0 0 1" range="-1.2 1.2"/>
          <geom fromto="0 0 -0.06 0 0 -0.29" size="0.046" mass="2.2"/>
          <body name="right_shin" pos="0 0 -0.32">
            <joint name="right_knee" class="knee" axis="0 1 0" range="0 2.6"/>
            <geom fromto="0 0 0 0 0 -0.27" size="0.036" mass="1.8"/>
            <body name="right_foot" pos="0 0 -0.31">
              <joint name="right_ankle_pitch" class="ankle" axis="0 1 0" range="-0.9 0.6"/>
              <joint name="right_ankle_roll" class="ankle" axis="1 0 0" range="-0.35 0.35"/>
              <geom type="sphere" size="0.028" mass="0.2"/>
              <geom name="right_sole" class="sole"/>
            </body>
          </body>
        </body>
      </body>
      <body name="torso" pos="0 0 0.04">
        <joint name="waist_yaw" class="hip" axis="0 0 1" range="-1.5 1.5"/>
        <geom fromto="0 0 0.03 0 0 0.1" size="0.06" mass="1.5"/>
        <geom type="ellipsoid" pos="0 0 0.18" size="0.085 0.125 0.135" mass="6.7"/>
        <geom name="head" type="sphere" pos="0.01 0 0.38" size="0.07" mass="1"/>
        <body name="left_upper_arm" pos="0 0.16 0.25">
          <joint name="left_shoulder_pitch" class="arm" axis="0 1 0" range="-2.8 2"/>
          <joint name="left_shoulder_roll" class="arm" axis="1 0 0" range="-0.2 2.2"/>
          <geom type="sphere" size="0.045" mass="0.9"/>
          <geom fromto="0 0 0 0 0 -0.19" size="0.032" mass="1"/>
          <body name="left_forearm" pos="0 0 -0.2">
            <joint name="left_elbow" class="arm" axis="0 1 0" range="-2.3 0"/>
            <geom fromto="0 0 0 0 0 -0.17" size="0.027" mass="0.8"/>
            <geom type="sphere" pos="0 0 -0.21" size="0.035" mass="0.3"/>
          </body>
        </body>
        <body name="right_upper_arm" pos="0 -0.16 0.25">
          <joint name="right_shoulder_pitch" class="arm" axis="0 1 0" range="-2.8 2"/>
          <joint name="right_shoulder_roll" class="arm" axis="1 0 0" range="-2.2 0.2"/>
          <geom type="sphere" size="0.045" mass="0.9"/>
          <geom fromto="0 0 0 0 0 -0.19" size="0.032" mass="1"/>
          <body name="right_forearm" pos="0 0 -0.2">
            <joint name="right_elbow" class="arm" axis="0 1 0" range="-2.3 0"/>
            <geom fromto="0 0 0 0 0 -0.17" size="0.027" mass="0.8"/>
            <geom type="sphere" pos="0 0 -0.21" size="0.035" mass="0.3"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="left_hip_pitch" class="hip"/>
    <motor joint="left_hip_roll" class="hip"/>
    <motor joint="left_hip_yaw" class="hip"/>
    <motor joint="left_knee" class="knee"/>
    <motor joint="left_ankle_pitch" class="ankle"/>
    <motor joint="left_ankle_roll" class="ankle"/>
    <motor joint="right_hip_pitch" class="hip"/>
    <motor joint="right_hip_roll" class="hip"/>
    <motor joint="right_hip_yaw" class="hip"/>
    <motor joint="right_knee" class="knee"/>
    <motor joint="right_ankle_pitch" class="ankle"/>
    <motor joint="right_ankle_roll" class="ankle"/>
    <motor joint="waist_yaw" class="hip"/>
    <motor joint="left_shoulder_pitch" class="arm"/>
    <motor joint="left_shoulder_roll" class="arm"/>
    <motor joint="left_elbow" class="arm"/>
    <motor joint="right_shoulder_pitch" class="arm"/>
    <motor joint="right_shoulder_roll" class="arm"/>
    <motor joint="right_elbow" class="arm"/>
  </actuator>
  <keyframe>
    <key qpos="0 0 0.76 1 0 0 0  0 0 0 0 0 0  0 0 0 0 0 0  0  0.2 0.15 -0.9  0.2 -0.15 -0.9"/>
  </keyframe>
</mujoco>
