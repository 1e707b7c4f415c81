"""Which trim the robot flies with: the bundle's, the operator's, or the one that it has learned.

The last two are kept in a file from one flight to the next:

    {"format_version": 1, "trims_rad": {"<the board's address>": [a, b]}}

Each board has its own entry, so a rehearsal never changes the trim of a real robot.
"""

from __future__ import annotations

import json
import queue
import threading
from pathlib import Path

from robot import atomic
from robot.bundle import check_format
from robot.controller_settings import ControllerSettings
from robot.elementwise import Pair
from robot.errors import BadInputError, ZdpError
from robot.runtime.bundles import Bundles
from robot.runtime.recorder import Recorder
from robot.text import read_text
from robot.trim_learner import TrimLearner, trim_limit_rad

FORMAT_VERSION = 1
_CLOSE_TIMEOUT_S = 10.0

# A learned trim is kept once this many hops in a row have agreed with it.
_AGREEING_HOPS = 5


class TrimFile:
    """`trim_rad` is None until a trim was kept. A thread writes, so `keep` never waits."""

    def __init__(self, path: str | Path, board_address: str) -> None:
        self.path, self._address = Path(path), board_address
        self.trim_rad: Pair | None = self._read().get(board_address)
        self.problem = ""
        self._changes: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write_changes, name="trim", daemon=True)
        self._writer.start()

    def keep(self, trim_rad: Pair) -> None:
        self.trim_rad = trim_rad
        self._changes.put(True)

    def close(self) -> None:
        self._changes.put(False)
        self._writer.join(_CLOSE_TIMEOUT_S)

    def _read(self) -> dict[str, Pair]:
        if not self.path.exists():
            return {}
        try:
            stored = json.loads(read_text(self.path))
            check_format(stored["format_version"], FORMAT_VERSION, "it")
            trims = stored["trims_rad"].items()
            return {key: ControllerSettings(trim_rad=trim).trim_rad for key, trim in trims}
        except (ZdpError, AttributeError, KeyError, TypeError, ValueError) as error:
            cause = f"it lacks the key {error}" if isinstance(error, KeyError) else error
            raise BadInputError(
                f"cannot use {self.path} as the trim file: {cause}. "
                "Mend it, move it away, or name another in flight.trim_file."
            ) from error

    def _write_changes(self) -> None:
        while self._changes.get():
            try:
                trims = {**self._read(), self._address: self.trim_rad}
                text = json.dumps({"format_version": FORMAT_VERSION, "trims_rad": trims})
                self.path.parent.mkdir(parents=True, exist_ok=True)
                atomic.write_file(self.path, f"{text}\n".encode())
                self.problem = ""
            except (OSError, ZdpError) as error:
                self.problem = f"cannot write {self.path}: {getattr(error, 'strerror', error)}"


class TrimKeeper:
    """`learner` is the present flight's, and None while the robot is disarmed."""

    def __init__(self, file: TrimFile, bundles: Bundles, recorder: Recorder, learn: bool) -> None:
        self.file, self.learning = file, learn
        self.learner: TrimLearner | None = None
        self._bundles, self._recorder = bundles, recorder
        self._logged_rad: Pair | None = None

    @property
    def trim_rad(self) -> Pair:
        if self.learner:
            return self.learner.trim_rad
        return self.file.trim_rad or self._bundles.in_use.controller.trim_rad

    def begin_flight(self) -> TrimLearner:
        """A learner that starts from the kept trim, with no steady lean."""
        gated = self._bundles.in_use.controller
        self.learner, self._logged_rad = TrimLearner(gated.trim_rad, gated.geometry), None
        self.learner.trim_rad = self.file.trim_rad or gated.trim_rad
        return self.learner

    def follow(self, now_s: float) -> None:
        """Call at every tick of a flight, to log and keep what was learned."""
        learner = self.learner
        if learner is None or learner.trim_rad is self._logged_rad:
            return
        self._logged_rad = learner.trim_rad
        figures = {"trim_rad": learner.trim_rad, "steady_lean_rad": learner.steady_rad}
        message = "the trim is ({:.4f}, {:.4f})".format(*learner.trim_rad)
        self._recorder.add_event({"time_s": now_s, "event": "trim", "message": message, **figures})
        if learner.agreeing_hops >= _AGREEING_HOPS:
            self.file.keep(learner.trim_rad)

    def set(self, trim_rad: Pair) -> None:
        """The operator's trim is kept at once. Learning goes on from it."""
        if fault := self._fault_of(trim_rad):
            raise BadInputError(fault)
        if self.learner:
            self.learner.trim_rad = trim_rad
        self.file.keep(trim_rad)

    def problem(self) -> str:
        """Why not to arm. Someone may have edited the file."""
        fault = self._fault_of(self.trim_rad)
        return fault and f"{fault}, and that in {self.file.path} is not: type trim A B"

    def _fault_of(self, trim_rad: Pair) -> str:
        limit_rad = trim_limit_rad(self._bundles.in_use.controller.trim_rad)
        within = all(abs(part) <= limit_rad for part in trim_rad)
        return "" if within else f"a trim must be within {limit_rad:g} rad of zero on each axis"
