"""The runtime's parts put together, the loop that ticks them, and the clocks that pace it."""

from __future__ import annotations

import gc
import itertools
import math
import os
import sys
import time
from collections import deque
from contextlib import ExitStack, closing
from typing import Any, Callable, Iterator

from robot.archer import TICK_S
from robot.errors import ZdpError
from robot.runtime.bundles import Bundles, Watcher
from robot.runtime.gamepad import Gamepad
from robot.runtime.goals import Arena, Route
from robot.runtime.guarded_estimator import GuardedEstimator
from robot.runtime.link import Link
from robot.runtime.mocap import Mocap
from robot.runtime.orders import HANG_UP, obey
from robot.runtime.recorder import Recorder
from robot.runtime.settings import RobotSettings
from robot.runtime.supervisor import Supervisor
from robot.runtime.trim_keeper import TrimFile, TrimKeeper

_READINESS_EVERY_S = 0.1
# How long another thread may keep the GIL from the loop. Python's default is five ticks.
_SWITCH_INTERVAL_S = 1e-4

_LOCKSTEP_PATIENCE_S = 0.25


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
        self.finished = self._ending = False
        flight = self._flight = settings.flight
        self._tell, self._arm_when_ready = tell, arm_when_ready
        self._now_s, self._checked_s, self._stop_at_s = 0.0, 0.0, math.inf
        self._ready: bool | None = None
        with ExitStack() as stack:
            own = stack.enter_context
            watcher = own(closing(Watcher(settings)))
            trim_file = own(closing(TrimFile(flight.trim_file, settings.board.address)))
            self.link = Link(settings.board)
            stack.callback(self.link.port.close)
            mocap = own(closing(Mocap(settings.mocap)))
            gamepad = own(closing(Gamepad(settings.gamepad, self.orders.append)))
            self.recorder = own(closing(Recorder(flight.logs)))
            path = str(self.recorder.path)
            self.report("started", f"disarmed, but the leg is live; logging to {path}", log=path)
            bundles = Bundles(watcher, flight.swap_in_flight, self.report)
            self.supervisor = Supervisor(
                self.link,
                mocap,
                gamepad,
                GuardedEstimator(settings.mocap.stale_after_s, bundles.in_use.controller.geometry),
                bundles,
                TrimKeeper(trim_file, bundles, self.recorder, flight.learn_trim),
                self.recorder,
                self.report,
                Arena(flight.arena_radius_m, flight.arena_margin_m),
                route or Route(),
            )
            self._told = self._notices()
            self.close = stack.pop_all().close

    def report(self, event: str, message: str, **details: Any) -> None:
        record = {"time_s": self._now_s, "event": event, "message": message, **details}
        self.recorder.add_event(record)
        self._tell(record)

    def tick(self, now_s: float) -> None:
        """`now_s` counts from the first tick."""
        self._now_s, supervisor = now_s, self.supervisor
        if "kill" in self.orders:
            # It waits for nothing. What was waiting follows now, when it can start nothing again.
            self._obey("kill")
            for _ in range(len(self.orders)):
                if (order := self.orders.popleft()) != "kill":
                    self._obey(order)
        elif self.orders:
            self._obey(self.orders.popleft())
        if supervisor.stopping:
            self._tick_toward_the_end(now_s)
        else:
            supervisor.tick(now_s)
        self.recorder.send()
        if now_s - self._checked_s >= _READINESS_EVERY_S:
            self._checked_s = now_s
            self._report_changes()

    def run(self, times_s: Iterator[float]) -> None:
        """Tick at each time until the runtime has stopped. A crash stops the robot too."""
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
            if not self.finished:
                self.link.stop("the runtime has ended")

    def _tick_toward_the_end(self, now_s: float) -> None:
        supervisor = self.supervisor
        if not self._ending and (now_s >= self._stop_at_s or not supervisor.pilot):
            self._ending = True
            supervisor.stop("disarmed", "the run ends")
        supervisor.tick(now_s)
        if self._ending and not self.link.stop_is_open:
            self.finished = True
            heard = "stopped. The wheels coast. Restart the board before a new run."
            self.report("stopped", "the run has ended" if self.link.stop_unanswered else heard)

    def _obey(self, typed: str) -> None:
        order, supervisor = " ".join(typed.lower().split()), self.supervisor
        if order.partition(" ")[0] == "disarm":
            self._arm_when_ready = False
        if order not in ("quit", HANG_UP):
            try:
                obey(order or "status", supervisor)
            except ZdpError as error:
                self.report("refused", f"{order!r} is refused: {error}")
        elif supervisor.stopping:
            if order == "quit":
                self._stop_at_s = self._now_s
        else:
            supervisor.stopping, self._stop_at_s = True, self._now_s + self._flight.stop_s
            message = f"catch the robot: it stops in {self._flight.stop_s:g} s, or on Ctrl-C"
            self.report("stopping", message if supervisor.pilot else "stopping")

    def _notices(self) -> dict[str, str]:
        """What other threads have to tell, by event."""
        log, trim = self.recorder.problem, self.supervisor.trim.file.problem
        step_rad = self.supervisor.gamepad.trim_step_rad
        return {
            "log_failed": log and f"flying on, but the log has failed: {log}",
            "trim_not_kept": trim and f"flying on, but the trim is not kept: {trim}",
            "trim_step": f"the gamepad nudges the trim by {step_rad:g} rad",
        }

    def _report_changes(self) -> None:
        supervisor, told, self._told = self.supervisor, self._told, self._notices()
        for event, message in self._told.items():
            if message and message != told[event]:
                self.report(event, message)
        if supervisor.pilot or supervisor.stopping or supervisor.stays_stopped:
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


def real_time(busy_wait: bool) -> Iterator[float]:
    """Times one tick apart. Ticks that were missed are dropped, not made up in a burst.

    `busy_wait` takes a whole core, for a PC that wakes late from a sleep.
    """
    # Linux stops a real-time process that never sleeps, for 50 ms in every second.
    busy_wait = busy_wait and os.sched_getscheduler(0) not in (os.SCHED_FIFO, os.SCHED_RR)
    start_s = due_s = time.monotonic()
    while True:
        now_s = time.monotonic()
        yield now_s - start_s
        due_s = max(due_s + TICK_S, now_s + 0.5 * TICK_S)
        while (left_s := due_s - time.monotonic()) > 0.0:
            os.sched_yield() if busy_wait else time.sleep(left_s)


def lockstep(link: Link) -> Iterator[float]:
    """The time of a stand-in that steps once a command: each tick waits for its answer."""
    for tick in itertools.count():
        yield tick * TICK_S
        link.port.wait(TICK_S if link.stopped else _LOCKSTEP_PATIENCE_S)
