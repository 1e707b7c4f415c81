"""The config keys that follow from a system's own modes and scales when they are 0."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pipeline.config import BaseConfig
from zdp_core import System, scales

Config = TypeVar("Config", bound=BaseConfig)

_INPUTS_SHARE = 2e-4
# Float32 rounds to about 1e-7 of the largest output.
ROUNDING_SHARE = 1e-5


def with_derived(config: Config, system: System, at_most: Mapping[str, Any]) -> Config:
    """`at_most` is a channel's `[gates]`. A limit that is derived never asks less than those."""
    largest, tolerance = system.output_region.half_widths.max(), config.gates.convergence_tolerance
    rules: dict[str, dict[str, Callable[[], float]]] = {
        "solver": {
            "horizon": lambda: scales.horizon(system),
            "tolerance": lambda: _rounded(min(_INPUTS_SHARE * scales.input_scale(system), 1.0)),
        },
        "gates": {
            "steps": lambda: scales.run_length(system, tolerance),
            "max_invariance_error": lambda: _rounded(scales.tolerable_error(system)),
            "max_jax_error": lambda: _rounded(min(ROUNDING_SHARE * largest, 1.0)),
        },
    }
    tables = {}
    for name, keys in rules.items():
        table = getattr(config, name)
        found = {key: rule() for key, rule in keys.items() if not getattr(table, key)}
        kept = {key: min(value, at_most.get(key) or value) for key, value in found.items()}
        tables[name] = table.model_copy(update=kept)
    return config.model_copy(update=tables)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
