"""Replacing keys in three steps, after each of which robots can pull and the owner can publish."""

from securesystemslib.signer import CryptoSigner
from tuf.api.metadata import Root, Timestamp

from pipeline.registry import roots
from pipeline.registry.commit import Change, check_not_wound_back, require_state, transact
from pipeline.storage import Store
from robot.errors import RefusedError


def rotate(store: Store, root_too: bool) -> None:
    """Needs only the root key, so it also recovers from a lost publishing key."""
    state = require_state(store)
    check_not_wound_back(store, state)
    root_keys = [state.keys.signer("root", state.root)]
    new_key = CryptoSigner.generate_ed25519()
    state.keys.save("publish", new_key)

    # 1. A root that accepts the new publishing key beside the old.
    both = roots.successor(state.root)
    old_keys = [both.keys[key_id] for key_id in both.roles[Timestamp.type].keyids]
    roots.set_keys(both, roots.PUBLISHING_ROLES, [*old_keys, new_key.public_key])
    if root_too:
        root_keys.append(CryptoSigner.generate_ed25519())
        state.keys.save("root", root_keys[-1])
        roots.set_keys(both, [Root.type], [root_keys[-1].public_key])
    _append(store, both, *root_keys)

    # 2. Metadata signed by the new key. A commit still under way with the old key now loses.
    transact(store, lambda state: Change(state.catalog))

    # 3. A root that accepts the new key alone.
    only_new = roots.successor(both)
    roots.set_keys(only_new, roots.PUBLISHING_ROLES, [new_key.public_key])
    _append(store, only_new, root_keys[-1])


def _append(store: Store, root: Root, *signers: CryptoSigner) -> None:
    if not roots.append_root(store, root, *signers):
        raise RefusedError(
            "someone else changed the registry's root meanwhile, and the old key may still be "
            "accepted. Rotate again."
        )
