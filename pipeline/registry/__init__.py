"""The signed registry that robots pull from: a TUF repository of static files."""

from pipeline.registry.registry import Registry
from robot.delivery.catalog import Release

__all__ = ["Registry", "Release"]
