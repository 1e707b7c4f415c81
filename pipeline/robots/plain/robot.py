"""The robot of a config whose `system.source` names a `System`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import SerializationInfo, SerializerFunctionWrapHandler, model_serializer

from pipeline.config.schema import BaseConfig, SystemConfig
from pipeline.config.tables import merged
from pipeline.robots import Robot
from pipeline.robots.archer.config import ArcherConfig

if TYPE_CHECKING:
    from zdp_core import System


class PlainConfig(BaseConfig):
    """The tables that every robot has, and `[system]`.

    Earlier releases gave such a system ARCHER's config. For programs that still read its keys,
    attributes and `model_dump` give ARCHER's defaults. They cannot be set, and are never stored.
    """

    system: SystemConfig = SystemConfig()

    def __getattr__(self, name: str) -> Any:
        if name in ("hopper", "controller", "twin", "is_hopper"):
            return getattr(ArcherConfig(system=self.system), name)
        return super().__getattr__(name)  # type: ignore[misc]

    @model_serializer(mode="wrap")
    def _as_released(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> Any:
        if info.round_trip or info.include or info.exclude:
            return dump(self)
        return merged(ArcherConfig().model_dump(mode=info.mode), dump(self))


class Plain(Robot):
    config_class = PlainConfig

    def system(self) -> System:
        return self.checked_system(None)

    def checked_system(self, run_path: Path | None) -> System:
        from pipeline.systems import load_system

        return load_system(self.config.system, run_path)

    def model_record(self) -> dict[str, Any]:
        return self.config.system.model_dump(mode="json")


ROBOT = Plain
