"""Where a retrained run came from. Its folder `origin/` has this record and the parent's bundle.

With them the run resumes although its parent and its logs have moved, and fits nothing again.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from pipeline.config.formats import refuse_newer
from pipeline.config.tables import Section, differences, flattened, merged, nested, without
from pipeline.runs.layout import ORIGIN
from pipeline.runs.policy import Policy
from pipeline.storage import Store
from pipeline.twin.fit_to_logs import TwinFit
from robot.bundle import MANIFEST_FILE, POLICY_FILE, verify_bundle
from robot.errors import BadInputError

FORMAT_VERSION = 1
RECORD = f"{ORIGIN}/origin.json"
_MANIFEST, _POLICY = f"{ORIGIN}/{MANIFEST_FILE}", f"{ORIGIN}/{POLICY_FILE}"


class Parent(Section):
    """The run that was started from, where it was then, and the file in its bundle."""

    location: str
    policy_sha256: str
    step: int


class Log(Section):
    path: str
    sha256: str

    @classmethod
    def at(cls, path: Path) -> Self:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return cls(path=os.path.abspath(path), sha256=digest)

    def is_at(self, path: Path) -> bool:
        """By its content. A file that is gone is known by its name."""
        try:
            return Log.at(path).sha256 == self.sha256
        except OSError:
            return os.path.abspath(path) == self.path


class Origin(Section):
    """The content of origin.json.

    Attributes:
        parent_config: The parent's config.toml, with its `format_version`.
        fitted: For each config key that the logs changed, its value before and after. None stands
            for a key that is not there.
        calibration: The run's calibration.json, if the run does not calibrate by itself.
    """

    parent: Parent
    logs: tuple[Log, ...] = ()
    twin_fit: TwinFit | None = None
    parent_config: dict[str, Any]
    fitted: dict[str, tuple[Any, Any]] = {}  # noqa: RUF012
    calibration: dict[str, Any] | None = None

    def for_manifest(self) -> dict[str, Any]:
        return self.model_dump(mode="json", include={"parent", "logs", "twin_fit"})

    def has_logs(self, paths: Sequence[Path]) -> bool:
        return len(paths) == len(self.logs) and all(map(Log.is_at, self.logs, paths))

    def refitted(self, tables: dict[str, Any]) -> dict[str, Any]:
        """The tables as the logs left them. A key that has been given another value keeps it."""
        given = flattened(json.loads(json.dumps(tables)))
        for key, (was, now) in self.fitted.items():
            if given.get(key) == was:
                tables = without(tables, [key]) if now is None else merged(tables, nested(key, now))
        return tables


def fitted_keys(before: dict[str, Any], after: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """`Origin.fitted`, from the tables before and after the fit."""
    return differences(json.loads(json.dumps(before)), json.loads(json.dumps(after)), absent=None)


def read_origin(run: str | Path) -> Origin | None:
    """None for a run that was not retrained, or was retrained before zdp kept this record."""
    store = Store(run)
    if not store.exists(RECORD):
        return None
    try:
        record = json.loads(store.read(RECORD))
        refuse_newer(f"{store.location}/{RECORD}", record.pop("format_version"), FORMAT_VERSION)
        return Origin.model_validate(record)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise BadInputError(
            f"{store.location}/{RECORD} is damaged. Restore it, or move the folder {ORIGIN} away: "
            "the run then forgets its parent and its logs."
        ) from error


def parents_policy(run: str | Path, origin: Origin) -> Policy:
    """The run's own copy of it."""
    store = Store(run)
    name = f"{store.location}/{ORIGIN}"
    try:
        bundle = verify_bundle(Path(ORIGIN), store.read(_MANIFEST), store.read(_POLICY), name)
    except FileNotFoundError as error:
        raise BadInputError(f"{name} has lost the bundle that the run started from") from error
    return Policy(origin.parent.location, bundle.onnx, bundle.manifest)


def keep_origin(run_path: Path, origin: Origin, start: Policy) -> None:
    """Write it, unless the run has one. The record goes last, since it vouches for the rest."""
    store = Store(run_path)
    if store.exists(RECORD):
        return
    record = {"format_version": FORMAT_VERSION, **origin.model_dump(mode="json")}
    files = {_POLICY: start.onnx, _MANIFEST: _as_json(start.manifest), RECORD: _as_json(record)}
    for name, data in files.items():
        if store.exists(name) and store.read(name) != data:
            raise BadInputError(f"{run_path / name} would be lost. Move it away.")
        store.write(name, data)


def _as_json(record: dict[str, Any]) -> bytes:
    return (json.dumps(record, indent=2) + "\n").encode()
