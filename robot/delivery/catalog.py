"""`catalog.json`, the signed file that lists a registry's versions and where its channels point."""

from __future__ import annotations

import json
import re
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta, timezone

from robot.bundle import check_format
from robot.errors import BadInputError, RefusedError

FORMAT_VERSION = 1
CATALOG_FILE = "catalog.json"
DEFAULT_CHANNEL = "stable"
DEFAULT_SYSTEM = "hopper"
EXPIRY_NOTICE = timedelta(days=14)
_TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"


@dataclass(frozen=True)
class Release:
    """One published bundle. A version never changes and is never removed."""

    version: int
    system: str
    policy_sha256: str
    published_utc: str


@dataclass(frozen=True)
class Catalog:
    """A channel is the versions it has pointed at, oldest first. A rollback drops the last."""

    releases: tuple[Release, ...] = ()
    channels: dict[str, list[int]] = field(default_factory=dict)
    signed_utc: str = ""
    expires_utc: str = ""

    def release(self, version: int) -> Release:
        for release in self.releases:
            if release.version == version:
                return release
        known = f"the newest is {self.releases[-1].version}" if self.releases else "it is empty"
        raise BadInputError(f"the registry has no version {version}: {known}")

    def current(self, channel: str) -> Release | None:
        history = self.channels.get(channel)
        return self.release(history[-1]) if history else None

    def require_current(self, channel: str) -> Release:
        release = self.current(channel)
        if release is None:
            known = ", ".join(sorted(self.channels)) or "none yet"
            raise BadInputError(f"the registry has no channel {channel!r}. Its channels: {known}")
        return release

    def expires_soon(self) -> bool:
        return parse_time(self.expires_utc) < now() + EXPIRY_NOTICE

    def to_bytes(self) -> bytes:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Catalog:
        try:
            fields = json.loads(data)
            check_format(fields.pop("format_version"), FORMAT_VERSION, "the registry")
            fields["releases"] = tuple(Release(**release) for release in fields["releases"])
            return cls(**fields)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise RefusedError(f"the registry's {CATALOG_FILE} is damaged: {error!r}") from error


def target_name(version: int, file: str) -> str:
    """What the signed metadata calls one file of a version."""
    return f"versions/{version}/{file}"


def check_channel_name(channel: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", channel):
        raise BadInputError(
            f"{channel!r} cannot name a channel: use up to 64 letters, digits, '.', '_' and '-', "
            "beginning with a letter or a digit"
        )


def now() -> datetime:
    return datetime.now(timezone.utc).replace(microsecond=0)


def format_time(time: datetime) -> str:
    return time.strftime(_TIME_FORMAT)


def parse_time(text: str) -> datetime:
    return datetime.strptime(text, _TIME_FORMAT).replace(tzinfo=timezone.utc)
