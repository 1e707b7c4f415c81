"""Checks of the folders that a registry's commands write to, which may be a user's own."""

import hashlib
import os
from pathlib import Path

from pipeline.registry.state import RegistryState, read_state
from pipeline.storage import Store
from robot import atomic
from robot.bundle import MANIFEST_FILE, POLICY_FILE
from robot.errors import BadInputError


def check_writable(folder: Path, what: str) -> None:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise BadInputError(f"{what} cannot be written: {nearest} is not a writable folder")


def check_has_locks(folder: Path) -> None:
    """Publishing takes a file lock and makes hard links, which some network mounts lack."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    probe = atomic.partial_path(nearest)
    try:
        atomic.write_file(probe, b"", overwrite=False)
        with atomic.locked(probe, 0.0, "another process"):
            pass
    except OSError as error:
        raise BadInputError(
            f"the registry cannot be in {nearest}: publishing needs file locks and hard links, and "
            f"that file system says {error.strerror!r}. Use a local disk or a bucket."
        ) from error
    finally:
        probe.unlink(missing_ok=True)


def check_room_for_registry(store: Store) -> None:
    """A new registry needs `metadata/` and `targets/` to itself, and touches nothing else."""
    taken = [*store.list("metadata"), *store.list("targets")]
    if taken and read_state(store) is None:  # in this order, as another may be making it now
        raise BadInputError(
            f"{store.location} is not a registry, and holds {taken[0]} where a registry keeps its "
            "own files. Give another --registry."
        )


def check_room_for_download(folder: Path, state: RegistryState) -> None:
    """A download replaces only files that can be downloaded again."""
    if folder.parent.name == "bundles" and (folder.parents[1] / "current").is_symlink():
        raise BadInputError(f"{folder} is in a robot's store, which only a pull may change")
    check_writable(folder, "the bundle")
    published = {target.hashes["sha256"] for target in state.targets.values()}
    for path in (folder / POLICY_FILE, folder / MANIFEST_FILE):
        if os.path.lexists(path) and not (
            path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() in published
        ):
            raise BadInputError(
                f"{path} did not come from this registry, and would be lost. Give another folder."
            )
