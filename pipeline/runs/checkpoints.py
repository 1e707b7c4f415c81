"""Orbax checkpoints in a run folder, each with an index of hashes that is written last.

Orbax cannot write to S3 and cannot tell every damaged file. So it only ever sees a temporary
local folder, and a checkpoint counts once its index is in the run and its files match it.
"""

import hashlib
import json
import logging
import tempfile
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import orbax.checkpoint as ocp

from pipeline.config.formats import refuse_newer
from pipeline.progress import note
from pipeline.runs import stopping
from pipeline.runs.folder import RunFolder
from pipeline.runs.layout import (
    CHECKPOINT_INDEX,
    checkpoint_files,
    checkpoint_folder,
    checkpoint_index,
    whole_steps,
)
from pipeline.storage import StorageError, Store
from robot.errors import BadInputError, ZdpError
from zdp_core import PolicyNetwork, Weights

FORMAT_VERSION = 1
_KEPT = 3  # the newest ones, beside step 0

Tree = dict[str, Any]

# Orbax logs advice for multi-host jobs at every save. What fails here is raised.
logging.getLogger("absl").setLevel(logging.CRITICAL)


class _Damaged(Exception):
    pass


def save(run: RunFolder, step: int, tree: Tree) -> None:
    with tempfile.TemporaryDirectory(prefix="zdp-checkpoint-") as scratch:
        try:
            with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as orbax:
                orbax.save(Path(scratch, "state").absolute(), tree)
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
            raise StorageError(f"cannot stage checkpoint {step} in {scratch}: {error}") from error
        staged = Store(scratch)
        files = {name: staged.read(name) for name in staged.list()}
    # A stop leaves little time, so these are four round trips, however many files there are.
    # The metrics up to this step go with the files, so they are there before the index is.
    run.write_with_upload({f"{checkpoint_folder(step)}/{name}": files[name] for name in files})
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    index = {"format_version": FORMAT_VERSION, "step": step, "sha256": hashes}
    run.check_still_ours()
    run.store.write(checkpoint_index(step), json.dumps(index, indent=1).encode())
    stopping.set_saved_step(run.location, step)
    if not stopping.is_stopping():  # otherwise the next save prunes
        found = checkpoint_files(run.store)
        kept = {0, *whole_steps(found)[-_KEPT:]}
        _delete(run, {old: names for old, names in found.items() if old < step and old not in kept})


def restore(run: RunFolder, target: Tree, step: int | None = None) -> tuple[int, Tree] | None:
    """The checkpoint of `step`, or else the newest sound one; None if there is none at all.

    `target` gives the shapes. The arrays come back as NumPy's, whatever device wrote them.
    """
    steps = [found for found in run.checkpoint_steps() if step in (None, found)]
    for candidate in reversed(steps):
        try:
            return candidate, _read(run, candidate, target)
        except _Damaged as damage:
            note(f"warning: checkpoint {candidate} of {run.location} is damaged: {damage}")
    if steps:
        raise ZdpError(f"{run.location} has no sound checkpoint left. Train in another --run-dir.")
    return None


def load_checkpoint(
    run: RunFolder, network: PolicyNetwork, step: int | None = None
) -> tuple[Weights, int]:
    """Weights and step of the newest sound checkpoint, or of `step`. Step 0 is as pretrained."""
    found = restore(run, blank_tree(network), step)
    if found is None:
        which = "yet" if step is None else f"of step {step}, only of {run.checkpoint_steps()}"
        raise BadInputError(f"{run.location} has no checkpoint {which}")
    return found[1]["weights"], found[0]


def blank_tree(network: PolicyNetwork) -> Tree:
    """Zeros in the shapes of a checkpoint: the weights, and Adam's count and two moments."""
    shapes = jax.eval_shape(lambda: network.init(0))
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, np.float32), shapes)
    return {"weights": zeros, "adam": {"count": np.zeros((), np.int32), "mu": zeros, "nu": zeros}}


def discard_after(run: RunFolder, step: int) -> None:
    """Remove damaged and half-written checkpoints beyond the one that training resumes from."""
    found = checkpoint_files(run.store)
    _delete(run, {later: names for later, names in found.items() if later > step})


def _delete(run: RunFolder, checkpoints: dict[int, list[str]]) -> None:
    indexes = {checkpoint_index(step) for step in checkpoints}
    run.store.delete_all(indexes)
    run.store.delete_all({name for names in checkpoints.values() for name in names} - indexes)


def _read(run: RunFolder, step: int, target: Tree) -> Tree:
    with tempfile.TemporaryDirectory(prefix="zdp-checkpoint-") as scratch:
        for name, digest in _hashes(run, step).items():
            try:
                data = run.store.read(f"{checkpoint_folder(step)}/{name}")
            except FileNotFoundError:
                raise _Damaged(f"{name} is missing") from None
            if hashlib.sha256(data).hexdigest() != digest:
                raise _Damaged(f"{name} does not match its hash")
            Store(scratch).write(name, data)
        try:
            with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as orbax:
                return orbax.restore(Path(scratch, "state").absolute(), target)
        except (OSError, ValueError, KeyError) as error:
            raise ZdpError(
                f"checkpoint {step} of {run.location} does not fit this network: {error}"
            ) from error


def _hashes(run: RunFolder, step: int) -> dict[str, str]:
    try:
        index = json.loads(run.store.read(checkpoint_index(step)))
        what = f"checkpoint {step} of {run.location}"
        refuse_newer(what, index["format_version"], FORMAT_VERSION)
        hashes = dict(index["sha256"])
        inside = all(name.startswith("state/") and ".." not in name for name in hashes)
        if hashes and inside and index["step"] == step:
            return hashes
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        pass
    raise _Damaged(f"{CHECKPOINT_INDEX} is not its index")


class BackgroundSaver:
    """Saves one checkpoint at a time on a thread. A failure is raised by the next call."""

    def __init__(self, run: RunFolder, before: Callable[[], None]) -> None:
        self._run, self._before = run, before
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="checkpoint")
        self._saving: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._thread:
            self._wait()

    def check(self) -> None:
        if self._saving and self._saving.done():
            self._wait()

    def start(self, step: int, tree: Tree) -> None:
        self._wait()
        self._saving = self._thread.submit(self._save, step, tree)

    def _wait(self) -> None:
        if self._saving:
            self._saving.result()

    def _save(self, step: int, tree: Tree) -> None:
        self._before()
        save(self._run, step, tree)
