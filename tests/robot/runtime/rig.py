"""The runtime and the stand-in on real loopback sockets, ticked in turn on a clock of our own."""

import socket
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import tomli_w

from pipeline.robots.archer.standin import StandIn
from pipeline.robots.archer.twin import ControllerConfig, Trial, TwinConfig
from robot.bundle import verify_bundle
from robot.flight_log import LogWriter, read_log
from robot.runtime.loop import Runtime
from robot.runtime.packets import COMMAND, SPIN_DOWN_BYTES
from robot.runtime.recorder import create_log
from robot.runtime.settings import load_settings
from robot.store import BundleStore
from tests.robot.bundles import PASSED_GATE, make_bundle

TRIM_RAD = (-0.0256, -0.0026)
PATIENCE_S = 120


def gated_bundle(folder, torque_limit_nm=1.0, **changes):
    controller = ControllerConfig().settings(TRIM_RAD, torque_limit_nm)
    gates = [PASSED_GATE, {**PASSED_GATE, "name": "twin_survival"}]
    return make_bundle(folder, **{"controller": controller.to_dict(), "gates": gates, **changes})


def install(dest, version, bundle):
    """Put a bundle in a store with no registry, which would refuse the bad ones."""
    store = BundleStore(dest)
    place = store.place_of(version, bundle.manifest_sha256)
    store.dest.mkdir(exist_ok=True)
    with store.changing():
        store.install(verify_bundle(place.folder, bundle.manifest_json, bundle.onnx), None)
    return place


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


def write_settings(folder, board=(), mocap=(), flight=(), gamepad=()):
    here = {"address": "127.0.0.1", "local_address": "127.0.0.1"}
    port, local_port, command_port = free_ports(3)
    stream = {"rigid_body_id": 7, "up_axis": "y", "multicast": False, "command_port": command_port}
    tables = {
        "board": {**here, "port": port, "local_port": local_port, **dict(board)},
        "mocap": {**here, **stream, **dict(mocap)},
        "flight": dict(flight),
        "gamepad": dict(gamepad),
    }
    (folder / "robot.toml").write_text(tomli_w.dumps(tables))
    return folder / "robot.toml"


class LocalRecorder:
    """Writes the same log with no second process, whose start takes longer than most tests."""

    problem = ""

    def __init__(self, folder):
        self.path, self._stream = create_log(Path(folder))
        self._log = LogWriter(self._stream)
        self.add_tick, self.add_event = self._log.add_tick, self._log.add_event

    def send(self):
        pass

    def close(self):
        with self._stream:
            self._log.finish()


class Rig:
    """`states` and `frames` may be replaced to change each packet on its way, or drop it (None).

    `commands` are the packets that the runtime sent, and `sent_s` says when.
    """

    def __init__(
        self,
        folder,
        bundle=None,
        route=None,
        start=None,
        arm=False,
        twin=None,
        recorder=LocalRecorder,
        **tables,
    ):
        self.folder, self.events, self.commands, self.ticks = folder, [], [], 0
        self.settings = load_settings(write_settings(folder, **tables))
        self.install(1, bundle)
        with mock.patch("robot.runtime.loop.Recorder", recorder):
            self.runtime = Runtime(self.settings, self.events.append, route, arm)
        self.states = self.frames = unchanged
        self.sent_s, self.twin, self._config = [], None, twin or TwinConfig()
        self.restart_robot(start or Trial(yaw_rad=0.8))
        self._tap(self.runtime.link.port, "_note_command")

    def restart_robot(self, start, switched_off=()):
        if self.twin:
            self.twin.close()
        self.twin = StandIn(self.settings, self._config, start, switched_off=switched_off)
        self._tap(self.twin.port, "states")
        self._tap(self.twin.motive.port, "frames")

    def _note_command(self, data):
        assert not data.startswith(SPIN_DOWN_BYTES), "the board would brake with no torque limit"
        self.commands.append(data)
        self.sent_s.append(self.ticks / 1000)
        return data

    def _tap(self, port, name):
        send = port.send

        def tapped(data, to):
            if (data := getattr(self, name)(data)) is not None:
                return send(data, to)

        port.send = tapped

    def install(self, version, bundle=None, **changes):
        bundle = bundle or gated_bundle(self.folder / f"bundle{version}", **changes)
        return install(self.settings.flight.store, version, bundle)

    def run(self, seconds):
        for _ in range(round(seconds * 1000)):
            if self.runtime.finished:
                break
            sent = len(self.commands)
            self.runtime.tick(self.ticks / 1000)
            if len(self.commands) == sent:
                self.twin.step()
            else:
                assert self.twin.port.wait(PATIENCE_S)
                self.twin.answer(lockstep=True)
            self.ticks += 1

    def stall(self, seconds):
        """The world goes on, and the runtime does not."""
        for _ in range(round(seconds * 1000)):
            self.twin.step()
            self.ticks += 1

    def until(self, event):
        """Tick until the next such event. Other threads may take any time to cause it."""
        seen, deadline = len(self.said(event)), time.monotonic() + PATIENCE_S
        while len(self.said(event)) == seen:
            assert time.monotonic() < deadline and not self.runtime.finished, self.events
            self.run(0.001)
        return self.said(event)[-1]

    def order(self, text):
        """The runtime's answer."""
        seen = len(self.events)
        self.runtime.orders.append(text)
        self.run(0.001)
        return self.events[seen] if len(self.events) > seen else None

    def arm(self):
        self.run(0.3)
        answer = self.order("arm")
        assert answer["event"] == "armed", answer
        return self

    def refusal(self, order="arm"):
        answer = self.order(order)
        assert answer["event"] == "refused", answer
        return answer["message"]

    def said(self, event):
        return [each for each in self.events if each["event"] == event]

    def torques(self, last_s=None):
        commands = self.commands[-round(last_s * 1000) :] if last_s else self.commands
        return np.array([COMMAND.unpack(command)[-3:] for command in commands])

    def distance_m(self, x_m, y_m):
        x, y, _ = self.twin.plant.state.position_m
        return np.hypot(x - x_m, y - y_m)

    def hopping(self):
        return self.runtime.supervisor.pilot is not None and not self.twin.falls_s

    def log(self):
        self.close()
        return read_log(self.runtime.recorder.path)

    def close(self):
        self.runtime.close()
        self.twin.close()


def unchanged(data):
    return data


def dropped(data):
    return None
