"""The names that zdp writes in a run folder, and the places where a run must not be made."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from pipeline.runs.config import CONFIG, is_unedited, read_config
from pipeline.runs.lease import LEASE_FILE, LEASES, LOCK
from pipeline.runs.metrics import EVENTS, METRICS
from pipeline.storage import Store
from robot.errors import BadInputError
from robot.location import local_folder

CHECKPOINTS = "checkpoints"
ORIGIN = "origin"
CHECKPOINT_INDEX = "checkpoint.json"
# All that any stage writes. A new run starts only where none of these is taken.
_RUN_FILES = (
    CONFIG,
    METRICS,
    EVENTS,
    CHECKPOINTS,
    "calibration.json",
    "system.json",
    f"{ORIGIN}/origin.json",
    "bundle",
    "gates.json",
    "report.html",
)
_CHECKPOINT_FILE = re.compile(rf"{CHECKPOINTS}/([0-9]{{7}})/(state/.+|checkpoint\.json)")
# Ray unpacks working folders, modules and environments below this, and deletes them when it likes.
_RAY_UNPACKS_INTO = "runtime_resources"


def checkpoint_folder(step: int) -> str:
    return f"{CHECKPOINTS}/{step:07d}"


def checkpoint_index(step: int) -> str:
    return f"{checkpoint_folder(step)}/{CHECKPOINT_INDEX}"


def checkpoint_files(store: Store) -> dict[int, list[str]]:
    """By step, the files of each checkpoint, whole or not. All else there is the user's."""
    files: dict[int, list[str]] = {}
    for name in store.list(CHECKPOINTS):
        if found := _CHECKPOINT_FILE.fullmatch(name):
            files.setdefault(int(found[1]), []).append(name)
    return files


def whole_steps(files: dict[int, list[str]]) -> list[int]:
    """Of `checkpoint_files`, the steps that were written to the end, oldest first."""
    return sorted(step for step, names in files.items() if checkpoint_index(step) in names)


def check_is_run(store: Store, copy: Path) -> None:
    """Refuse a folder whose config.toml, which is also in `copy`, is the user's own.

    A config alone proves nothing, since users copy and write them. A run also has a checkpoint,
    or else a trainer's claim beside a config that nobody has edited.
    """
    read_config(copy, store.location)
    is_claimed = store.exists(LOCK) or any(map(LEASE_FILE.fullmatch, store.list(LEASES)))
    if not (is_claimed and is_unedited(copy)) and not whole_steps(checkpoint_files(store)):
        raise BadInputError(
            f"{store.location} is not a run folder: its {CONFIG} was not written there by zdp, "
            "and it has no checkpoint. Give a folder that is new or holds a run."
        )


def check_is_free(store: Store) -> None:
    """Refuse to start a run where it would replace something. In a bucket, that is anything."""
    if folder := store.folder:
        taken = [name for name in _RUN_FILES if _holds_something(folder / name)]
        if os.path.isfile(folder / LOCK) and (folder / LOCK).stat().st_size:
            taken.append(LOCK)
    else:
        taken = [name for name in store.list() if not LEASE_FILE.fullmatch(name)]
    if taken:
        raise BadInputError(
            f"{store.location} holds {_some_of(taken)} but is not a run folder, so it can be "
            "neither resumed nor written over. Give another --run-dir."
        )


def _holds_something(path: Path) -> bool:
    try:
        return bool(os.listdir(path))
    except OSError:
        return os.path.lexists(path)


def _some_of(names: Iterable[str]) -> str:
    tops = sorted({name.split("/")[0] or "a file" for name in names})
    return ", ".join(tops[:5]) + (" and more" if tops[5:] else "")


def is_temporary(folder: Path) -> bool:
    """Whether it lies in a Ray job's copy of its working folder, which Ray will delete."""
    return any(
        place.name == _RAY_UNPACKS_INTO and place.parent.name.startswith("session_")
        for place in folder.resolve().parents
    )


def check_outlives_job(location: str | os.PathLike[str], flag: str) -> None:
    """Raise BadInputError if Ray will delete `location`, which the user gave as `flag`."""
    if (folder := local_folder(os.fspath(location))) and is_temporary(folder):
        raise BadInputError(
            f"{flag} {os.fspath(location)} lies in this job's temporary folder "
            f"({folder.resolve()}), which Ray deletes. Give {flag} a URL such as "
            "s3://BUCKET/FOLDER, or an absolute path on lasting storage of the head node."
        )
