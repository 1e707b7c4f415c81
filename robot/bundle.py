"""A bundle: `policy.onnx`, and a `manifest.json` that says what it is and how to check it."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from robot import atomic, limits
from robot.errors import BadInputError, RefusedError, ZdpError
from robot.policy import OnnxPolicy

FORMAT_VERSION = 1
POLICY_FILE = "policy.onnx"
MANIFEST_FILE = "manifest.json"


@dataclass(frozen=True)
class Bundle:
    """A verified bundle, wholly in memory: it stays usable whatever happens to its folder."""

    folder: Path
    manifest: dict[str, Any] = field(repr=False)
    onnx: bytes = field(repr=False)
    policy: OnnxPolicy = field(repr=False, compare=False)
    manifest_json: bytes = field(repr=False)

    @property
    def sha256(self) -> str:
        """The hash of `policy.onnx`, in hexadecimal."""
        return hashlib.sha256(self.onnx).hexdigest()

    @property
    def manifest_sha256(self) -> str:
        """The hash of `manifest.json`, which holds the policy's hash and so names the bundle."""
        return hashlib.sha256(self.manifest_json).hexdigest()


def write_bundle(folder: str | Path, onnx: bytes, description: dict[str, Any]) -> Bundle:
    """Verify, then write. The folder never holds half a bundle, or halves of two.

    `description` is the manifest without `format_version` and `files`.
    """
    manifest = {"format_version": FORMAT_VERSION, **description}
    manifest.update(format_version=FORMAT_VERSION, files={POLICY_FILE: _file_entry(onnx)})
    try:
        text = json.dumps(manifest, indent=2, allow_nan=False) + "\n"
    except ValueError as error:
        raise RefusedError(
            f"the manifest for {folder} would hold a number that is not finite"
        ) from error
    bundle = verify_bundle(Path(os.path.realpath(folder)), text.encode(), onnx)
    try:
        save_bundle(bundle)
    except OSError as error:
        raise ZdpError(f"cannot write the bundle {folder}: {error.strerror}") from error
    return bundle


def load_bundle(folder: str | Path) -> Bundle:
    """Read and verify a bundle.

    Links are followed once, so both files come from one bundle even if a pull moves `current`.
    """
    real = Path(os.path.realpath(folder))
    try:
        manifest_json = _within(limits.MANIFEST, real / MANIFEST_FILE)
        onnx = _within(limits.POLICY, real / POLICY_FILE)
    except OSError as error:
        raise BadInputError(
            f"{folder} is not a bundle: cannot read {Path(error.filename or real).name}: "
            f"{error.strerror}"
        ) from error
    return verify_bundle(real, manifest_json, onnx)


def _within(limit: limits.Limit, path: Path) -> bytes:
    if path.stat().st_size > limit.size:
        raise BadInputError(limit.exceeded_by(path))
    return path.read_bytes()


def verify_bundle(folder: Path, manifest_json: bytes, onnx: bytes, name: str = "") -> Bundle:
    """Check the format and the hash, and replay the test pairs. Touches no file."""
    refused = f"{name or f'the bundle {folder}'} is refused"
    try:
        manifest = json.loads(manifest_json)
        _check_manifest(manifest, onnx)
        policy = OnnxPolicy(onnx)
        _replay(policy, manifest["test_pairs"])
    except ZdpError as error:
        raise RefusedError(f"{refused}: {error}") from error
    except KeyError as error:
        raise RefusedError(f"{refused}: {MANIFEST_FILE} lacks the key {error}") from error
    except (TypeError, ValueError, RecursionError) as error:
        raise RefusedError(f"{refused}: {MANIFEST_FILE} is damaged: {error}") from error
    return Bundle(folder, manifest, onnx, policy, manifest_json)


def save_bundle(bundle: Bundle) -> None:
    """Write the bundle to its folder, byte for byte, in place of any bundle there."""
    folder = bundle.folder
    files = {POLICY_FILE: bundle.onnx, MANIFEST_FILE: bundle.manifest_json}
    others = sorted(set(os.listdir(folder)) - set(files)) if folder.exists() else []
    if others:
        raise BadInputError(f"cannot write a bundle to {folder}: it holds {others[0]!r}")
    new, old = atomic.partial_path(folder.parent), atomic.partial_path(folder.parent)
    try:
        new.mkdir(parents=True)
        for name, data in files.items():
            atomic.write_file(new / name, data)
        if folder.exists():
            folder.rename(old)
        new.rename(folder)
        atomic.sync(folder.parent)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        shutil.rmtree(new, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)


def check_format(found: Any, known: int, what: str) -> None:
    """Refuse a stored format that is not the one this code reads."""
    if type(found) is not int or found < 1:
        raise RefusedError(f"{what} has no valid format_version: {found!r}")
    if found > known:
        raise RefusedError(
            f"{what} has format {found}, newer than format {known} that this code reads. "
            "Update zdp, or the robot's copy of robot/."
        )


def _file_entry(data: bytes) -> dict[str, Any]:
    return {"sha256": hashlib.sha256(data).hexdigest(), "length": len(data)}


def _check_manifest(manifest: Any, onnx: bytes) -> None:
    check_format(manifest["format_version"], FORMAT_VERSION, MANIFEST_FILE)
    if not isinstance(manifest["system"], str):
        raise TypeError("system is not a name")
    listed, found = manifest["files"][POLICY_FILE], _file_entry(onnx)
    for key in ("length", "sha256"):
        if listed[key] != found[key]:
            raise RefusedError(
                f"{POLICY_FILE} was changed or truncated: its {key} is {found[key]}, "
                f"and the manifest says {listed[key]}"
            )


def _replay(policy: OnnxPolicy, pairs: dict[str, Any]) -> None:
    expected, tolerance = np.array(pairs["outputs"], dtype=float), float(pairs["tolerance"])
    if expected.size == 0 or not 0 <= tolerance < np.inf:
        raise RefusedError("it needs at least one test pair, and a finite tolerance")
    found = policy(pairs["inputs"])
    if found.shape != expected.shape:
        raise RefusedError(
            f"its test pairs do not replay: outputs have shape {found.shape}, not {expected.shape}"
        )
    errors = np.abs(found - expected).max(axis=1)
    worst = int(errors.argmax())  # a NaN counts as the largest
    if not errors[worst] <= tolerance:
        raise RefusedError(
            f"its test pairs do not replay: pair {worst} is off by {errors[worst]:.3g}, "
            f"and the tolerance is {tolerance:.3g}"
        )
