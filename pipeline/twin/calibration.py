"""Keeping a fitted model: in a run's calibration.json, and in this machine's cache."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from cluster.compile_cache import cache_folder
from pipeline.config.formats import refuse_newer
from pipeline.config.tables import Section
from pipeline.storage import Store
from robot.atomic import write_file
from robot.errors import BadInputError
from robot.text import read_text

if TYPE_CHECKING:
    import mujoco

CALIBRATION_FILE = "calibration.json"
_LIBRARIES = ("jax", "mujoco", "numpy", "scipy")
_ROOT = Path(__file__).parents[2]
# The code that every fit runs through.
_SHARED_CODE = ("pipeline/twin/*.py", "zdp_core/step_map.py", "zdp_core/polynomial.py")


class CalibrationRecord(Section):
    """What a calibration found. A subclass adds the fields.

    Attributes:
        newest_format: The highest `format_version` that can be read, and the one that is written.
    """

    newest_format: ClassVar[int] = 1

    def check(self) -> None:
        """Raise ValueError if a record that was read has valid fields, but cannot be used."""

    def as_record(self) -> dict[str, Any]:
        """The content of calibration.json."""
        fields = self.model_dump(mode="json", exclude_none=True)
        return {"format_version": self.newest_format, **fields}

    def as_bytes(self) -> bytes:
        return (json.dumps(self.as_record(), indent=2) + "\n").encode()

    @classmethod
    def read(cls, path: Path) -> Self:
        """Raises BadInputError if the file is damaged, or of a newer format."""
        try:
            return cls._parse(read_text(path), path)
        except ValueError as error:
            raise BadInputError(
                f"{path} is damaged. Restore it, or delete it to calibrate again: the model may "
                "then differ from the one that was trained on."
            ) from error

    @classmethod
    def of_run(cls, run_path: Path | None) -> Self | None:
        """The calibration that a run has kept, if it has one."""
        if run_path is None or not (run_path / CALIBRATION_FILE).exists():
            return None
        return cls.read(run_path / CALIBRATION_FILE)

    @classmethod
    def kept(cls, run_path: Path | None, calibrate: Callable[[], Self]) -> Self:
        """The run's calibration. A run that has none yet calibrates, and keeps the result."""
        if (found := cls.of_run(run_path)) is None:
            found = calibrate()
            if run_path is not None:
                Store(run_path).write(CALIBRATION_FILE, found.as_bytes())
        return found

    @classmethod
    def cached(cls, key: str, calibrate: Callable[[], Self]) -> Self:
        """Calibrate once for each `cache_key`. A damaged or unwritable cache only costs time."""
        path = cache_folder() / "calibrations" / f"{key}.json"
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, BadInputError):
            entry = json.loads(path.read_bytes())
            if entry["sha256"] == _digest([key, entry["record"]]):
                return cls._parse(entry["record"], path)
        found = calibrate()
        text = found.as_bytes().decode()
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_file(path, json.dumps({"sha256": _digest([key, text]), "record": text}).encode())
        return found

    @classmethod
    def _parse(cls, text: str, path: Path) -> Self:
        record = json.loads(text)
        version = record.pop("format_version", None) if isinstance(record, dict) else None
        if not isinstance(version, int):
            raise ValueError("there is no format_version")
        refuse_newer(path, version, cls.newest_format)
        found = cls.model_validate(record)
        found.check()
        return found


def cache_key(model: "mujoco.MjModel", code: Iterable[Path], *settings: str | bytes) -> str:
    """A hash of all that a fit depends on.

    Args:
        model: Compiled, so that it stands for a model file with all its includes and assets.
        code: The robot's own source files. The shared code and the libraries' versions are added.
        settings: Anything else, such as the config's tables as JSON.
    """
    import mujoco

    compiled = np.zeros(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, compiled)
    files = {*code, *(file for pattern in _SHARED_CODE for file in _ROOT.glob(pattern))}
    sources = [file.read_bytes() for file in sorted(files)]
    return _digest([compiled.tobytes(), *settings, *sources, *map(metadata.version, _LIBRARIES)])


def _digest(parts: Iterable[str | bytes]) -> str:
    hashes = (hashlib.sha256(p.encode() if isinstance(p, str) else p).digest() for p in parts)
    return hashlib.sha256(b"".join(hashes)).hexdigest()
