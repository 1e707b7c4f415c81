"""The bundle in use, how a newly pulled one is loaded, and when it may take over."""

from __future__ import annotations

import math
import threading
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from robot.archer import SHORTEST_FLIGHT_S
from robot.bundle import POLICY_FILE
from robot.controller import ControllerSettings, Law, lookahead_s
from robot.errors import BadInputError, RefusedError, ZdpError
from robot.policy import BoundPolicy
from robot.preflight import why_unfit
from robot.runtime.packets import wire_limit_nm
from robot.runtime.recorder import Report
from robot.runtime.settings import RobotSettings
from robot.state import RobotState
from robot.store import BundleStore, Installed

_POLL_S = 0.1
_RETRY_S = 5.0
# Opening a session stalls every thread, for a time that grows with the file.
_LARGEST_RELOAD_BYTES = 2_000_000

# In flight a load may begin only this early in a stance, when the wheels are not steering.
_LOAD_WINDOW_S = 0.03


@dataclass(frozen=True)
class LoadedBundle:
    """A bundle that passed the preflight checks, ready to fly this robot.

    `controller` is the bundle's, with the lower of its torque limit and the robot's. `model` is the
    manifest's, for the log.
    """

    installed: Installed
    version: int
    law: Law
    sha256: str
    controller: ControllerSettings
    gated_limit_nm: float
    lookahead_s: float = 0.0
    model: Any = None


def load_for_flight(installed: Installed, settings: RobotSettings) -> LoadedBundle:
    """Raises ZdpError unless the bundle is whole and fit to fly."""
    bundle = installed.load()
    try:
        if cause := why_unfit(bundle, settings.requirements):
            raise BadInputError(cause)
        gated = ControllerSettings.from_dict(bundle.manifest["controller"])
        law = BoundPolicy(bundle.policy)
    except BadInputError as error:
        raise RefusedError(f"version {installed.version} may not fly: {error}") from error
    limit_nm = wire_limit_nm(min(gated.torque_limit_nm, settings.board.torque_limit_nm))
    controller = replace(gated, torque_limit_nm=limit_nm)
    ahead_s = lookahead_s(bundle.policy, gated.cruise_lean_s_m)
    details = gated.torque_limit_nm, ahead_s, bundle.manifest.get("model")
    return LoadedBundle(installed, installed.version, law, bundle.sha256, controller, *details)


class Offer(NamedTuple):
    """What `current` was found to be: a bundle fit to fly, or else the problem with it."""

    installed: Installed | None
    loaded: LoadedBundle | None
    problem: str = ""


class Watcher:
    """The control thread reads `offer`, and says by `allow` when it can bear a stall.

    onnxruntime holds the GIL while it opens a session, so a thread alone is not enough. The first
    bundle is loaded in the constructor, before the board's cut-off is started: that load also
    imports onnxruntime, which takes longer than the cut-off.
    """

    def __init__(self, settings: RobotSettings) -> None:
        self._settings = settings
        self._store = store = BundleStore(settings.flight.store)
        installed = store.current()
        if installed is None:
            raise BadInputError(
                f"no bundle is installed in {store.dest} (flight.store): "
                "pull one there with pull_latest_policy.py --dest"
            )
        self.first = load_for_flight(installed, settings)
        self.offer = Offer(installed, self.first)
        self._allowed, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="bundle watcher", daemon=True)
        self._thread.start()

    def allow(self, allowed: bool) -> None:
        if allowed != self._allowed.is_set():
            (self._allowed.set if allowed else self._allowed.clear)()

    def is_current(self, loaded: LoadedBundle) -> bool:
        """Asks the store itself, so a pull of a moment ago counts."""
        try:
            return self._store.current() == loaded.installed
        except ZdpError:
            return False

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _watch(self) -> None:
        retry_s = 0.0
        while not self._closed.wait(_POLL_S):
            installed = None
            try:
                installed = self._store.current()
                if installed is None:
                    raise BadInputError(f"no bundle is installed in {self._store.dest}")
                if installed != self.offer.installed:
                    self.offer, retry_s = Offer(installed, None), 0.0
                if self.offer.loaded is None and time.monotonic() >= retry_s:
                    self._load_when_allowed(installed)
            except Exception as error:  # whatever a folder holds, the next pull must still be seen
                self.offer = Offer(installed, None, str(error) or repr(error))
                retry_s = time.monotonic() + _RETRY_S

    def _load_when_allowed(self, installed: Installed) -> None:
        while not self._allowed.wait(_POLL_S):
            if self._closed.is_set() or self._store.current() != installed:
                return
        if (installed.folder / POLICY_FILE).stat().st_size > _LARGEST_RELOAD_BYTES:
            raise RefusedError(
                f"version {installed.version} is too large to load within the board's cut-off: "
                "start the runtime again to use it"
            )
        self.offer = Offer(installed, load_for_flight(installed, self._settings))


class Bundles:
    """Call `update` at every tick. `in_use` changes only when disarmed, or at a touchdown."""

    def __init__(self, watcher: Watcher, swap_in_flight: bool, report: Report) -> None:
        self.in_use = watcher.first
        self._watcher, self._swap_in_flight, self._report = watcher, swap_in_flight, report
        self._offer = watcher.offer
        self._failed: dict[Installed, str] = {}
        self._contact_s = self._touchdown_s = -math.inf
        self._announce()

    def update(self, armed: bool, state: RobotState | None) -> None:
        """`state` is None on a tick with no news from the board."""
        touchdown = early_in_stance = False
        if state is not None and state.contact:
            touchdown = state.time_s - self._contact_s > SHORTEST_FLIGHT_S
            self._contact_s = state.time_s
            if touchdown:
                self._touchdown_s = state.time_s
            early_in_stance = state.time_s - self._touchdown_s < _LOAD_WINDOW_S
        self._watcher.allow(not armed or (self._swap_in_flight and early_in_stance))

        offer = self._watcher.offer
        if offer is not self._offer:
            if offer.problem and offer.problem != self._offer.problem:
                kept = f"version {self.in_use.version} stays"
                self._report("bundle_refused", f"{kept}: {offer.problem}")
            elif armed and offer.installed and offer.installed != self._offer.installed:
                when = "at a touchdown" if self._swap_in_flight else "once disarmed"
                pulled = f"version {offer.installed.version} was pulled"
                self._report("bundle_waiting", f"{pulled}, and is taken up {when}")
            self._offer = offer
        new = offer.loaded
        if new is None or new is self.in_use:
            return
        if not armed or (self._swap_in_flight and touchdown and new.installed not in self._failed):
            self.in_use = new
            self._announce()

    def bar(self, failure: str) -> None:
        """The bundle in use failed in flight, and flies no more in this run."""
        self._failed[self.in_use.installed] = failure

    def problem(self) -> str | None:
        """Why not to arm. After a pull the operator expects the new bundle, and no other."""
        if not self._watcher.is_current(self.in_use):
            return self._offer.problem or "a newly pulled bundle is not yet loaded"
        if failure := self._failed.get(self.in_use.installed):
            return f"version {self.in_use.version} failed in flight ({failure}): pull another"
        return None

    def _announce(self) -> None:
        new = self.in_use
        limit_nm = new.controller.torque_limit_nm
        message = f"version {new.version} is in use, within {limit_nm:.3g} N m"
        if not math.isclose(limit_nm, new.gated_limit_nm, rel_tol=1e-6):
            message += f". It was gated at {new.gated_limit_nm:.3g} N m, and may fall with less"
        details = {"sha256": new.sha256, "controller": new.controller.to_dict(), "model": new.model}
        self._report("bundle", message, version=new.version, **details)
