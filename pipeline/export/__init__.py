"""From trained weights to the two files of a bundle."""

from pipeline.export.graph import to_onnx
from pipeline.export.manifest import describe

__all__ = ["describe", "to_onnx"]
