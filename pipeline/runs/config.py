"""A run's config.toml, and whether another config may carry the run on."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from pipeline.config.formats import FORMAT_VERSION, migrated, refuse_newer
from pipeline.config.tables import differences, without
from pipeline.progress import note
from pipeline.storage import Store
from robot.errors import BadInputError
from robot.text import read_toml

CONFIG = "config.toml"
# None of these changes the weights at any step.
FREE_ON_RESUME = ("cluster", "train.steps", "train.checkpoint_every", "train.max_unsolved_share")


def config_bytes(config: dict[str, Any]) -> bytes:
    return tomli_w.dumps({"format_version": FORMAT_VERSION, **config}).encode()


def is_unedited(folder: Path) -> bool:
    """Whether the config is laid out as zdp writes one, with no comment or spacing of a user's."""
    return tomli_w.dumps(read_toml(folder / CONFIG)).encode() == (folder / CONFIG).read_bytes()


def write_config(folder: Path, location: str, config: dict[str, Any]) -> None:
    """Store the config unless the run has it already. A file that a user edited is set aside."""
    store = Store(folder)
    if store.exists(CONFIG):
        if read_config(folder, location) == config:
            return
        if not is_unedited(folder):
            edited = store.read(CONFIG)
            name = f"config.edited-{hashlib.sha256(edited).hexdigest()[:8]}.toml"
            store.write(name, edited)
            note(f"the run's {CONFIG} changes; the one that you edited is kept as {name}")
    store.write(CONFIG, config_bytes(config))


def read_config(folder: Path, location: str) -> dict[str, Any]:
    config = read_toml(folder / CONFIG)
    version = config.pop("format_version", None)
    if not isinstance(version, int) or version < 1:
        raise BadInputError(
            f"{location} is not a run folder: its {CONFIG} has no format_version. "
            "Give a folder that is new or holds a run."
        )
    refuse_newer(f"the run {location}", version, FORMAT_VERSION)
    return migrated(config, version)


def check_same_run(
    stored: dict[str, Any], given: dict[str, Any], may_differ: Sequence[str], location: str
) -> None:
    """Refuse `given`, naming each key that differs, but for the keys and tables in `may_differ`."""
    free = (*FREE_ON_RESUME, *may_differ)
    changes = [
        f"  {key}: {was} in the run, {now} now"
        for key, (was, now) in differences(without(stored, free), without(given, free)).items()
    ]
    if changes:
        heading = f"{location} holds a run with a different config:"
        advice = "Put these keys back to resume it, or give another --run-dir."
        raise BadInputError("\n".join([heading, *changes, advice]))
