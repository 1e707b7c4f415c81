"""What the controller needs to know of a body, all read from its MuJoCo model."""

import mujoco
import numpy as np

# Against the yaw of a swinging leg, the controller moves this many joints of the upper body.
_BALANCING_JOINTS = 3
# A straight knee cannot change its leg's length, so the controller keeps it bent by this much.
_LEAST_BEND_RAD = 0.25


class Limbs:
    """A body in the form that `read_body` gives, measured in its standing posture.

    Joints are counted as the motors are. Pairs are in the order left, right.

    Attributes:
        legs, hips: Each leg's joints from the top down, and the one that swings it forward.
        rolls: Whether the ankles roll. If not, a foot cannot press on either of its edges.
        sole_m: Half the length and half the width on which a sole can press.
        height_m, hip_height_m: Of the centre of mass, and of the hips.
        hips_m: Where each leg swings from, in the pelvis's frame.
        inertia, free_inertia: What each joint turns if all else is held, and if nothing is.
        balancing: The joints outside the legs that are coupled most to the pelvis's yaw.
        torque_nm, ranges_rad: The least and the greatest of each joint, as [joints, 2].
    """

    def __init__(self, mjcf: str) -> None:
        self.model = model = mujoco.MjModel.from_xml_string(mjcf)
        data, mass_matrix = mujoco.MjData(model), np.zeros((model.nv, model.nv))
        mujoco.mj_resetDataKeyframe(model, data, 0)
        mujoco.mj_forward(model, data)
        mujoco.mj_fullM(model, data, mass_matrix)
        anchors, axes = data.xanchor[1:], data.xaxis[1:]

        self.soles = [model.site(name).id for name in ("left_sole", "right_sole")]
        left, right = (_joints_above(model, model.site_bodyid[sole]) for sole in self.soles)
        self.legs = [np.setdiff1d(left, right), np.setdiff1d(right, left)]
        self.hips = [leg[np.abs(axes[leg[:3], 1]).argmax()] for leg in self.legs]
        self.rolls = min(map(len, self.legs)) >= 6
        self.sole_m = model.site_size[self.soles[0], :2] * [1, self.rolls]

        self.leg_m = float(model.numeric("leg_m").data[0])
        self.mass_kg, self.gravity_m_s2 = float(model.body_mass.sum()), -float(model.opt.gravity[2])
        self.height_m, self.hip_height_m = float(data.subtree_com[1, 2]), anchors[self.hips[0], 2]
        self.hips_m = anchors[self.hips] - data.xpos[1]
        self.hips_m[:, 1] = data.site_xpos[self.soles, 1] - data.xpos[1, 1]
        self.inertia = np.diag(mass_matrix)[6:]
        self.free_inertia = 1 / np.diag(np.linalg.inv(mass_matrix))[6:]

        upper = np.setdiff1d(np.arange(model.nu), np.concatenate(self.legs))
        coupling = np.abs(mass_matrix[5, 6 + upper]) / np.sqrt(self.inertia[upper])
        self.balancing = upper[np.argsort(-coupling.round(6), kind="stable")[:_BALANCING_JOINTS]]

        self.posture = data.qpos[7:].copy()
        self.torque_nm = model.actuator_forcerange.copy()
        self.speed_rad_s = model.actuator_user[:, 0].copy()
        limited = model.jnt_limited[1:, None]
        self.ranges_rad = np.where(limited, model.jnt_range[1:], [-np.inf, np.inf])
        for hip, (_, _, _, knee, ankle, *_) in zip(self.hips, self.legs, strict=True):
            thigh, shin = np.cross(np.diff(anchors[[hip, knee, ankle]], axis=0), axes[knee])
            bend = np.arctan2(np.cross(thigh, shin) @ axes[knee], thigh @ shin)
            least = self.posture[knee] - bend + np.sign(bend) * min(_LEAST_BEND_RAD, abs(bend) / 2)
            self.ranges_rad[knee, int(bend < 0)] = np.clip(least, *self.ranges_rad[knee])


def _joints_above(model: mujoco.MjModel, body: int) -> list[int]:
    joints: list[int] = []
    while body > 1:
        first = model.body_jntadr[body] - 1
        joints += range(first, first + model.body_jntnum[body])
        body = model.body_parentid[body]
    return joints
