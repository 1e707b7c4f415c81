"""The config of a run: presets, TOML files and `--set`, checked once."""

from pipeline.config.loading import config_from_dict, load_config
from pipeline.config.schema import Config

__all__ = ["Config", "config_from_dict", "load_config"]
