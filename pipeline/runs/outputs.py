"""A run's bundle, gates.json and report: zdp replaces its own, and never a user's files."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from pipeline.gates.verdict import GATES_FILE
from pipeline.pages.page import is_report
from pipeline.storage import Store
from robot.bundle import MANIFEST_FILE, POLICY_FILE, Bundle
from robot.errors import BadInputError

BUNDLE_FOLDER = "bundle"
REPORT_FILE = "report.html"
_MANIFEST, _POLICY = f"{BUNDLE_FOLDER}/{MANIFEST_FILE}", f"{BUNDLE_FOLDER}/{POLICY_FILE}"
# In the order of removal. The manifest goes last, since it shows whose the policy is.
_OUTPUTS = (GATES_FILE, REPORT_FILE, _POLICY, _MANIFEST)


def check_replaceable(run_path: Path, location: str, report: bool = True) -> None:
    """Raise if a file that zdp did not write stands where it is about to write."""
    folder = run_path / BUNDLE_FOLDER
    in_the_way = [BUNDLE_FOLDER] if os.path.lexists(folder) and not folder.is_dir() else []
    in_the_way += [
        name
        for name in reversed(_OUTPUTS)
        if (report or name != REPORT_FILE)
        and os.path.lexists(run_path / name)
        and not _is_ours(run_path, name)
    ]
    if in_the_way:
        raise BadInputError(
            f"{location}/{in_the_way[0]} was not written by zdp, or was changed since, and would "
            "be lost. Move it away, and run the command again."
        )


def replace_bundle(run_path: Path, bundle: Bundle | None) -> None:
    """Also removes the old bundle's gates.json and report. A user's files in `bundle/` stay."""
    for name in _OUTPUTS:
        if _is_ours(run_path, name):
            (run_path / name).unlink()
    if bundle:
        store = Store(run_path)
        store.write(_MANIFEST, bundle.manifest_json)
        store.write(_POLICY, bundle.onnx)


def write_record(run_path: Path, record: dict[str, Any]) -> None:
    Store(run_path).write(GATES_FILE, (json.dumps(record, indent=2) + "\n").encode())


def _is_ours(run_path: Path, name: str) -> bool:
    if (run_path / name).is_symlink():
        return False
    try:
        if name == REPORT_FILE:
            return is_report(run_path / name)
        data = (run_path / name).read_bytes()
        if name == _POLICY:
            listed = json.loads((run_path / _MANIFEST).read_bytes())["files"][POLICY_FILE]
            return bool(listed["sha256"] == hashlib.sha256(data).hexdigest())
        return {"format_version", "gates"} <= json.loads(data).keys()
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False
