"""Private keys: one PEM file each, named `<registry>-<use>-<key>.pem`.

`<registry>` comes from the hash of the registry's first root. Someone who rewrites a registry's
chain of roots changes that hash, so we find no key for it and never sign what they put there.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import platformdirs
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from securesystemslib.signer import CryptoSigner
from tuf.api.metadata import Root, Timestamp

from robot import atomic
from robot.errors import BadInputError
from robot.text import read_text

# The root key signs the list of keys. The publishing key signs all else.
Use = Literal["root", "publish"]
_NAME_DIGITS = 20


def key_folder() -> Path:
    named = os.environ.get("ZDP_KEY_DIR")
    folder = Path(named).expanduser() if named else platformdirs.user_config_path("zdp") / "keys"
    return folder.resolve()


def check_key_folder(*shared_folders: Path | None) -> None:
    """Refuse a key folder inside one that is served, copied about or uploaded."""
    folder = key_folder()
    for shared in shared_folders:
        if shared is not None and folder.is_relative_to(shared.resolve()):
            raise BadInputError(
                f"the key folder {folder} is inside {shared}, which others may read. "
                "Set ZDP_KEY_DIR to a private folder."
            )
    if "working_dir_files" in folder.parts:  # where Ray unpacks a job's upload
        raise BadInputError(
            f"the key folder {folder} is inside a Ray job's uploaded folder. Set ZDP_KEY_DIR to an "
            "absolute path on the head node, or train with --no-promote."
        )


@dataclass(frozen=True)
class Keys:
    """The private keys of the registry with this fingerprint."""

    fingerprint: str

    def path(self, use: Use, key_id: str) -> Path:
        registry = self.fingerprint.partition(":")[2][:_NAME_DIGITS]
        return key_folder() / f"{registry}-{use}-{key_id[:_NAME_DIGITS]}.pem"

    def active_path(self, use: Use, root: Root) -> Path:
        return self.path(use, _active_id(use, root))

    def save(self, use: Use, signer: CryptoSigner) -> None:
        path = self.path(use, signer.public_key.keyid)
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            atomic.write_file(path, signer.private_bytes, overwrite=False, mode=0o600)
        except OSError as error:
            raise BadInputError(
                f"cannot save a key in {path.parent}: {error.strerror}. Set ZDP_KEY_DIR."
            ) from error

    def signer(self, use: Use, root: Root) -> CryptoSigner:
        path = self.active_path(use, root)
        if not os.path.exists(path):
            raise BadInputError(
                f"this registry's {use} key is not here: there is no {path}. Set ZDP_KEY_DIR to "
                "the folder that holds it, or do this on the machine that does."
            )
        try:
            signer = CryptoSigner(load_pem_private_key(read_text(path).encode(), password=None))
        except (TypeError, ValueError, UnsupportedAlgorithm) as error:
            raise BadInputError(f"{path} is not an unencrypted private key in PEM form") from error
        if signer.public_key.keyid != _active_id(use, root):
            raise BadInputError(f"{path} holds another key than its name says")
        return signer


def _active_id(use: Use, root: Root) -> str:
    """During a rotation the root lists several keys. Only the last may sign anything new."""
    return root.roles[Root.type if use == "root" else Timestamp.type].keyids[-1]
