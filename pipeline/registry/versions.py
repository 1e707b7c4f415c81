"""Reading published versions, and telling which of them hold the same policy."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from pipeline.config.formats import FORMAT_VERSION as CONFIG_FORMAT_VERSION
from pipeline.config.formats import migrated
from pipeline.config.tables import without
from pipeline.gates.verdict import names_of_kind
from pipeline.registry.state import RegistryState, read_target
from pipeline.storage import Store
from robot.bundle import MANIFEST_FILE, POLICY_FILE, Bundle, verify_bundle
from robot.delivery.catalog import target_name
from robot.errors import RefusedError
from robot.policy import OnnxPolicy

# What a manifest says of where a bundle came from. The rest decides how the robot moves.
_PROVENANCE = ("gates", "loosened", "config", "model", "versions", "test_pairs")
_ROUNDING = 1e-6  # of float32, as a share of the largest output


@dataclass(frozen=True)
class Behaviour:
    """What decides how a robot moves: the policy, and the controller's settings if it has any."""

    policy: OnnxPolicy
    policy_sha256: str
    controller: dict[str, Any] | None

    @classmethod
    def of(cls, bundle: Bundle) -> Self:
        return cls(bundle.policy, bundle.sha256, bundle.manifest.get("controller"))


@dataclass(frozen=True)
class Versions:
    """The versions of one state of a registry."""

    store: Store
    state: RegistryState

    def manifest(self, version: int) -> dict[str, Any]:
        return json.loads(self._read(version, MANIFEST_FILE))

    def bundle(self, version: int, folder: Path = Path()) -> Bundle:
        """Raises if robots would refuse the version, so no channel is moved to a damaged one."""
        files = (self._read(version, file) for file in (MANIFEST_FILE, POLICY_FILE))
        return verify_bundle(folder, next(files), next(files), name=f"version {version}")

    def has_weights(self, version: int, behaviour: Behaviour) -> bool:
        try:
            return _computes_the_same(self.bundle(version), behaviour.policy)
        except RefusedError:  # a damaged version must not hold up the registry
            return self.state.catalog.release(version).policy_sha256 == behaviour.policy_sha256

    def behaves_as(self, version: int, behaviour: Behaviour) -> bool:
        """Same weights and controller. A setting that only one has is new to zdp, and ignored."""
        if not self.has_weights(version, behaviour):
            return False
        try:
            theirs = self.manifest(version).get("controller") or {}
        except RefusedError:
            return False
        ours = json.loads(json.dumps(behaviour.controller or {}))  # tuples become lists
        return bool(ours) == bool(theirs) and all(ours[k] == theirs[k] for k in {*ours} & {*theirs})

    def _read(self, version: int, file: str) -> bytes:
        self.state.catalog.release(version)
        return read_target(self.store, self.state.targets[target_name(version, file)])


def _computes_the_same(bundle: Bundle, policy: OnnxPolicy) -> bool:
    """Compare outputs, since another zdp may export the same weights to other bytes."""
    if len({(each.input_size, each.output_size) for each in (bundle.policy, policy)}) > 1:
        return False
    inputs = bundle.manifest["test_pairs"]["inputs"]
    outputs = bundle.policy(inputs)
    return bool(np.abs(policy(inputs) - outputs).max() <= _ROUNDING * np.abs(outputs).max())


def same_promotion(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two manifests have the same file, trim, gains and limits, and were gated alike."""
    keys = {*one, *other} - {*_PROVENANCE}
    return all(one.get(key) == other.get(key) for key in keys) and _gating(one) == _gating(other)


def _gating(manifest: dict[str, Any]) -> tuple[Any, ...]:
    config = manifest.get("config") or {}
    config = migrated(config, config.get("format_version", CONFIG_FORMAT_VERSION))
    limits = {gate.get("name"): gate.get("limit") for gate in manifest["gates"]}
    # These gates run only if the channel has a bundle, so a repeated promotion has more of them.
    against_the_channel = names_of_kind(manifest["gates"], "regression", "channel")
    return without(limits, against_the_channel), config.get("gates"), config.get("twin")
