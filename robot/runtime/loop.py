"""The runtime's parts put together, and the loop that ticks them."""

from __future__ import annotations

import gc
import sys
from collections import deque
from contextlib import ExitStack
from typing import Any, Callable, Iterator

from robot.errors import ZdpError
from robot.runtime.bundles import Bundles
from robot.runtime.dry_run import DryRun
from robot.runtime.goals import Route
from robot.runtime.link import Link
from robot.runtime.mocap import Mocap
from robot.runtime.orders import obey
from robot.runtime.packets import NO_TORQUE
from robot.runtime.recorder import Recorder
from robot.runtime.settings import RobotSettings
from robot.runtime.supervisor import Supervisor
from robot.runtime.tracking import Tracking
from robot.runtime.watcher import Watcher

_SPIN_DOWN_S = 2.0
_AT_REST_RAD_S = 5.0
_READINESS_EVERY_S = 0.1
# How long another thread may keep the GIL from the loop. Python's default is five ticks.
_SWITCH_INTERVAL_S = 1e-4


class Runtime:
    """Sends nothing before its first `tick`. Any thread or signal handler may append to `orders`.

    `tell` receives each event on the control thread, and must not block.
    """

    def __init__(
        self,
        settings: RobotSettings,
        tell: Callable[[dict[str, Any]], None],
        route: Route | None = None,
        arm_when_ready: bool = False,
    ) -> None:
        self.orders: deque[str] = deque()
        self.finished = False
        self._flight, self._tell, self._arm_when_ready = settings.flight, tell, arm_when_ready
        self._now_s = self._checked_s = 0.0
        self._spin_down_until_s: float | None = None
        self._ready: bool | None = None
        self._log_problem = ""
        with ExitStack() as stack:
            watcher = Watcher(settings)
            stack.callback(watcher.close)
            self.link = Link(settings.board)
            stack.callback(self.link.port.close)
            mocap = Mocap(settings.mocap)
            stack.callback(mocap.close)
            self.recorder = Recorder(settings.flight.logs)
            stack.callback(self.recorder.close)
            path = str(self.recorder.path)
            self.report("started", f"disarmed; logging to {path}", log=path)
            bundles = Bundles(watcher, settings.flight.swap_in_flight, self.report)
            tracking = Tracking(settings.mocap.stale_after_s)
            self.supervisor = Supervisor(
                self.link, mocap, tracking, bundles, self.recorder, self.report
            )
            self.keep_warm = DryRun(bundles)
            self.supervisor.route = route or Route()
            self.close = stack.pop_all().close

    def report(self, event: str, message: str, **details: Any) -> None:
        record = {"time_s": self._now_s, "event": event, "message": message, **details}
        self.recorder.add_event(record)
        self._tell(record)

    def tick(self, now_s: float) -> None:
        """`now_s` counts from the first tick."""
        self._now_s, supervisor = now_s, self.supervisor
        if self.orders:
            self._obey(self.orders.popleft())
        if supervisor.pilot or supervisor.stop_at_s is None:
            supervisor.tick(now_s)
        else:
            self._spin_down(now_s)
        self.recorder.send()
        if now_s - self._checked_s >= _READINESS_EVERY_S:
            self._checked_s = now_s
            self._report_changes()

    def run(self, times_s: Iterator[float]) -> None:
        """Tick at each time until the runtime has stopped. A crash ends on zero torque."""
        # What exists now is never scanned again, which keeps later collections short.
        gc.collect()
        gc.freeze()
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        try:
            for now_s in times_s:
                self.tick(now_s)
                if self.finished:
                    break
        finally:
            self.link.send(NO_TORQUE)

    def _obey(self, typed: str) -> None:
        order, supervisor = " ".join(typed.lower().split()), self.supervisor
        if order in ("disarm", "quit"):
            self._arm_when_ready = False
        if order != "quit":
            try:
                obey(order or "status", supervisor, self._flight.arena_radius_m, self.report)
            except ZdpError as error:
                self.report("refused", f"{order!r} is refused: {error}")
        elif supervisor.stop_at_s is not None:
            supervisor.stop_at_s = self._now_s
        else:
            supervisor.stop_at_s = self._now_s + self._flight.stop_s
            message = f"catch the robot: torque ends in {self._flight.stop_s:g} s, or on Ctrl-C"
            self.report("stopping", message if supervisor.pilot else "stopping")

    def _spin_down(self, now_s: float) -> None:
        """Leave no wheel spinning: once commands end, the board's motors cannot brake them."""
        link = self.link
        link.receive(now_s)
        link.send_spin_down()
        self._spin_down_until_s = self._spin_down_until_s or now_s + _SPIN_DOWN_S
        at_rest = max(map(abs, link.latest.wheel_speeds_rad_s)) < _AT_REST_RAD_S
        if at_rest or link.cut_off or now_s >= self._spin_down_until_s:
            self.finished = True
            wheels = "" if at_rest else " Its wheels may still be turning."
            self.report("stopped", f"stopped. Restart the board before the next run.{wheels}")

    def _report_changes(self) -> None:
        supervisor = self.supervisor
        if self.recorder.problem != self._log_problem:
            self._log_problem = self.recorder.problem
            self.report("log_failed", f"flying on, but the log has failed: {self._log_problem}")
        if supervisor.pilot or supervisor.stop_at_s is not None:
            self._ready, self._arm_when_ready = None, False
            return
        problems = supervisor.problems()
        if self._ready != (not problems):
            self._ready = not problems
            if problems:
                self.report("not_ready", f"not ready: {'; '.join(problems)}")
            else:
                self.report("ready", "ready to arm")
        if self._arm_when_ready and not problems:
            self._obey("arm")
            self._arm_when_ready = supervisor.pilot is None
