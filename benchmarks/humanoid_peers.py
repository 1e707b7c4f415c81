"""Two public reinforcement-learning policies for the G1, under the pushes of `zdp twin compare`.

python -m benchmarks.humanoid_peers G1_XML --lab ONNX DEPLOY_YAML --playground ONNX ITS_G1_XML

`--lab` is the velocity policy of unitreerobotics/unitree_rl_lab, which runs on unitree_mujoco's
g1.xml. `--playground` is the joystick policy of google-deepmind/mujoco_playground, on its own
model. Both read the true state, with no noise and no delay, and set position servos at 50 Hz.
"""

import argparse
from abc import abstractmethod
from collections import deque
from functools import partial
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import onnxruntime
import yaml
from scipy.spatial.transform import Rotation

from pipeline.config import load_config
from pipeline.pages.tables import markdown_table
from pipeline.robots import robot_of
from pipeline.robots.humanoid.twin import HumanoidTwin, harden
from pipeline.twin import Conditions
from pipeline.twin.batch import Controller
from pipeline.twin.comparison import TEST_SEED
from pipeline.twin.physics import TwinState
from pipeline.twin.scenario import survival
from pipeline.twin.world import read_mjcf

TICK_S = 0.02


class Peer(Controller):
    """A network from observations to servo targets. It has no steps, and takes no eta."""

    scale: float

    def __init__(self, policy: Path, pose: np.ndarray, count: int) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(policy, options)
        self.pose, self.action = pose, np.zeros((count, len(pose)))

    @abstractmethod
    def observations(self, state: TwinState, to_body: Rotation) -> np.ndarray: ...

    def sense(self, state: TwinState) -> np.ndarray:
        return np.zeros(len(state.qpos), bool)

    def policy_input(self, state: TwinState) -> np.ndarray:
        return np.zeros((len(state.qpos), len(HumanoidTwin.system_class.unactuated)))

    def control(self, state: TwinState, eta: np.ndarray) -> np.ndarray:
        to_body = Rotation.from_quat(state.qpos[:, 3:7], scalar_first=True).inv()
        seen, name = self.observations(state, to_body), self._session.get_inputs()[0].name
        for row in state.running:
            self.action[row] = self._session.run(None, {name: np.float32(seen[[row]])})[0][0]
        return self.pose + self.scale * self.action


class Lab(Peer):
    """Its joints are in an order of its own, and it sees five ticks of each term."""

    scale = 0.25

    def __init__(self, policy: Path, pose: np.ndarray, order: np.ndarray, count: int) -> None:
        super().__init__(policy, pose[order], count)
        self._order, self._history = order, deque[list[np.ndarray]](maxlen=5)

    def observations(self, state: TwinState, to_body: Rotation) -> np.ndarray:
        body = [0.2 * state.qvel[:, 3:6], to_body.apply([0, 0, -1]), state.command]
        joints = [state.qpos[:, 7 + self._order] - self.pose, 0.05 * state.qvel[:, 6 + self._order]]
        self._history.extend([[*body, *joints, self.action.copy()]] * (1 if self._history else 5))
        return np.hstack([each for term in zip(*self._history, strict=True) for each in term])

    def control(self, state: TwinState, eta: np.ndarray) -> np.ndarray:
        return super().control(state, eta)[:, np.argsort(self._order)]


class Playground(Peer):
    """It also sees the pelvis's true velocity, and a clock for each foot."""

    scale = 0.5

    def observations(self, state: TwinState, to_body: Rotation) -> np.ndarray:
        phases = np.tile(
            2 * np.pi * 1.5 * state.time_s + np.array([0, np.pi]), (len(state.qpos), 1)
        )
        turning, imu_m = state.qvel[:, 3:6], state.model.site("imu_in_pelvis").pos
        velocity = to_body.apply(state.qvel[:, :3]) + np.cross(turning, imu_m)
        body = [velocity, turning, to_body.apply([0, 0, -1])]
        joints = [state.qpos[:, 7:] - self.pose, state.qvel[:, 6:], self.action]
        return np.hstack([*body, state.command, *joints, np.cos(phases), np.sin(phases)])


class PeerTwin(HumanoidTwin):
    """Our twin's trials and falls, on a peer's model and under its controller."""

    tick_s = TICK_S

    def __init__(self, ours: HumanoidTwin, spec: mujoco.MjSpec, controller: Any) -> None:
        super().__init__(ours.config, ours.settings)
        self.noise, self.delay_s, self.spec, self.controller = {}, 0.0, spec.copy, controller


def lab(model: Path, policy: Path, deploy: Path) -> tuple[mujoco.MjSpec, Any]:
    settings, spec = yaml.load(deploy.read_text(), yaml.BaseLoader), read_mjcf(model)
    order = np.array(settings["joint_ids_map"], int)
    pose = np.array(settings["default_joint_pos"], float)[np.argsort(order)]
    gains = np.array([settings["stiffness"], settings["damping"]], float).T
    for motor, (stiffness, damping) in zip(spec.actuators, gains, strict=True):
        motor.set_to_position(stiffness, damping)
        motor.ctrllimited = False
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    spec.add_key(qpos=np.r_[0, 0, 0.785, 1, 0, 0, 0, pose])
    spec.worldbody.add_geom(name="floor", type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1))
    return spec, partial(Lab, policy, pose, order)


def playground(policy: Path, model: Path) -> tuple[mujoco.MjSpec, Any]:
    spec = read_mjcf(model)
    spec.keys[0].qpos = spec.key("knees_bent").qpos
    return spec, partial(Playground, policy, np.array(spec.keys[0].qpos)[7:])


def on_our_floor(spec: mujoco.MjSpec, friction: float) -> mujoco.MjSpec:
    spec = spec.copy()
    harden(floor := spec.geom("floor"), friction)
    for pair in (each for each in spec.pairs if "floor" in (each.geomname1, each.geomname2)):
        pair.friction[:2], pair.solref, pair.solimp = friction, floor.solref, floor.solimp
    return spec


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("g1", type=Path)
    parser.add_argument("--lab", nargs=2, type=Path, required=True)
    parser.add_argument("--playground", nargs=2, type=Path, required=True)
    parser.add_argument("--pushes", type=int, default=240)
    parser.add_argument("--moments", type=int, default=4)
    given = parser.parse_args()
    config = load_config("humanoid", [f"twin.mjcf={given.g1}"])
    ours, rows = robot_of(config).twin(), []
    peers = {
        "unitree_rl_lab": lab(given.g1, *given.lab),
        "playground": playground(*given.playground),
    }
    for name, (spec, controller) in peers.items():
        for floor, model in ("ours", on_our_floor(spec, config.twin.friction)), ("its own", spec):
            twin = PeerTwin(ours, model, controller)
            run = partial(twin.run, lambda z: np.zeros((len(z), 3)), conditions=Conditions())
            hard = survival(run(ours.standard.hard_pushes(given.pushes, TEST_SEED)))
            largest = ours.standard.largest_pushes_n_s(run, given.moments).values()
            rows.append([name, floor, str(hard), *(f"{each:.0f} N s" for each in largest)])
    print(markdown_table(["Policy", "Floor", "Survives", "Forward", "Backward", "Sideways"], rows))


if __name__ == "__main__":
    main()
