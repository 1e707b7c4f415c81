"""The flags of `pull_latest_policy.py`, and what each one does."""

from __future__ import annotations

import argparse
import errno
import json
import logging
import signal
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Iterator, Sequence

from robot.delivery.catalog import DEFAULT_CHANNEL, DEFAULT_SYSTEM, check_channel_name
from robot.delivery.fetcher import Fetcher, Source
from robot.delivery.pull import Wanted, check_can_replace, pull, trust_folder, watch
from robot.delivery.trust import ANCHOR_FILE, Trust, fingerprint
from robot.errors import BadInputError, ZdpError
from robot.preflight import Requirements, why_unfit
from robot.runtime.settings import load_settings
from robot.store import BundleStore, Installed

DEFAULT_DEST = "policies"
_DAY_S = 86400


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit code 0 when done, 2 on bad input, 3 when refused, and 1 on anything else."""
    flags = _parser().parse_args(arguments)
    logging.basicConfig(format="%(message)s")
    store = BundleStore(flags.dest)
    try:
        with _disk_errors_explained(store):
            _run(flags, store)
    except ZdpError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 0 if flags.watch else 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pull_latest_policy.py",
        description="Verify a registry's bundle and make it DEST/current, in one atomic step.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--registry", help="a folder, or an http://, https:// or s3:// URL")
    add("--dest", default=DEFAULT_DEST, help="the robot's store (default: %(default)s)")
    add("--trust", metavar="ROOT.json", help="first use: the registry's root, or its fingerprint")
    add("--replace-trust", action="store_true", help="let --trust replace the trusted root")
    add("--channel", default=DEFAULT_CHANNEL, help="the channel to follow (default: %(default)s)")
    add("--system", help="what the bundle must be for (default: as before, at first hopper)")
    add("--settings", metavar="ROBOT.toml", help="judge bundles by these, and not by the defaults")
    action = parser.add_mutually_exclusive_group().add_argument
    action("--watch", action="store_true", help="keep pulling")
    action("--pin", type=int, metavar="VERSION", help="install this version and stay on it")
    action("--unpin", action="store_true", help="follow the channel again")
    action("--back", action="store_true", help="go back one bundle and pin it; needs no network")
    action("--status", action="store_true", help="verify and show what is installed")
    add("--json", action="store_true", help="print --status as JSON")
    add("--interval", type=_seconds, default=30.0, help="seconds between pulls (default: 30)")
    add("--timeout", type=_seconds, default=60.0, help="seconds for each file (default: 60)")
    add("--ca-file", type=Path, help="certificates to trust for HTTPS, in place of the system's")
    add(
        "--instance-credentials",
        action="store_true",
        help="allow asking the cloud's metadata service for S3 credentials",
    )
    return parser


def _seconds(text: str) -> float:
    try:
        if 0 < float(text) <= _DAY_S:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0, up to {_DAY_S}")


def _run(flags: argparse.Namespace, store: BundleStore) -> None:
    if not flags.dest.strip():
        raise BadInputError("--dest is empty")
    if flags.json and not flags.status:
        raise BadInputError("--json goes with --status")
    if flags.back or flags.unpin:
        _current(store)
    requirements = (
        Requirements() if flags.settings is None else load_settings(flags.settings).requirements
    )
    if flags.status:
        report = _status(store, requirements)
        shown = {**report, "earlier": ", ".join(map(str, report["earlier"]))}
        text = "\n".join(f"{key:<14} {value or 'none'}" for key, value in shown.items())
        print(json.dumps(report, indent=2) if flags.json else text)
    elif flags.back:
        with store.changing():
            for previous in store.earlier()[-1:]:
                if warning := check_can_replace(
                    store, previous.load(), previous.version, requirements
                ):
                    print(warning, file=sys.stderr)
            print(f"went back to version {store.go_back().version} (pinned until --unpin)")
    elif flags.unpin:
        with store.changing():
            store.unpin()
        print("unpinned: pulls follow their channel again")
        if flags.registry is not None:
            _pull(flags, store, requirements)
    else:
        _pull(flags, store, requirements)


def _pull(flags: argparse.Namespace, store: BundleStore, requirements: Requirements) -> None:
    if flags.registry is None:
        raise BadInputError("give --registry: a folder, or an http://, https:// or s3:// URL")
    if flags.watch and flags.replace_trust:
        raise BadInputError("--replace-trust is for one pull, not for --watch")
    check_channel_name(flags.channel)
    source = Source(flags.registry, flags.timeout, flags.ca_file, flags.instance_credentials)
    fetcher, trust = Fetcher(source), Trust(flags.trust, flags.replace_trust)
    trust.check(trust_folder(store))
    wanted = Wanted(flags.channel, flags.pin, flags.system, requirements)

    def attempt() -> str:
        with _disk_errors_explained(store):
            return pull(store, fetcher, trust, wanted)

    if flags.watch:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        watch(attempt, flags.interval)
    print(attempt())


@contextmanager
def _disk_errors_explained(store: BundleStore) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = f"the disk is full ({error.strerror})" if full else error
        raise ZdpError(f"cannot use the store {store.dest}: {cause}") from error


def _current(store: BundleStore) -> Installed:
    if (current := store.current()) is None:
        raise BadInputError(f"nothing is installed in {store.dest}")
    return current


def _status(store: BundleStore, requirements: Requirements) -> dict[str, Any]:
    """What the store holds, with no network. Raises unless it has a bundle that still verifies."""
    current = _current(store)
    bundle, anchor = current.load(), trust_folder(store) / ANCHOR_FILE
    system = bundle.manifest["system"]
    return {
        "version": current.version,
        "system": system,
        "policy_sha256": bundle.sha256,
        "folder": str(current.folder),
        "unfit": why_unfit(bundle, requirements) if system == DEFAULT_SYSTEM else "",
        "pin": store.state().pin,
        "earlier": [each.version for each in reversed(store.earlier())],
        "trusts": fingerprint(anchor.read_bytes()) if anchor.exists() else None,
    }
