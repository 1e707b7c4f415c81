"""The largest input of each kind. All are far above what a lab brings."""

from __future__ import annotations

from typing import NamedTuple

MB = 1_000_000


class Limit(NamedTuple):
    """`kind` completes the sentence "... may have at most"."""

    kind: str
    size: int

    def exceeded_by(self, name: object) -> str:
        return f"{name} is too large: {self.kind} may have at most {self.size // MB:,} MB"


TEXT = Limit("a config or another text file", 16 * MB)
MODEL = Limit("a robot's model file", 200 * MB)
MANIFEST = Limit("a bundle's manifest", 64 * MB)
POLICY = Limit("a policy", 1000 * MB)
LOG = Limit("a flight log", 2000 * MB)

LINE_LENGTH = 1_000_000
TOML_DEPTH = 32
LOG_SAMPLES = 4 * 3_600_000
