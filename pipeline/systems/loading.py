"""From the `[system]` table to a checked system."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ray import cloudpickle

from pipeline.config.schema import SystemConfig
from pipeline.config.user_code import import_class, naming_users_line
from pipeline.config.users_settings import settings_kept
from pipeline.systems.adapting import give_step_both_modes
from pipeline.systems.behaviour import check_behaviour
from pipeline.systems.interface import check_interface, check_laws
from pipeline.systems.linearisation import check_linearisation
from pipeline.systems.probes import probe
from pipeline.systems.record import keep_or_compare
from robot.errors import BadInputError
from zdp_core import System


def load_system(config: SystemConfig, run_path: Path | None = None) -> System:
    """Import, build and check. A run is held to the system that it began with."""
    source = config.source
    kind = partial(import_class, source, "System")
    cheapest = config.parted_pair == "cheapest"
    return checked(lambda: _build(kind(), config.options), source, run_path, cheapest)


def checked(
    build: Callable[[], System], source: str, run_path: Path | None, cheapest: bool = True
) -> System:
    """The system that `build` gives. `source` names it in errors and in the run's record."""
    try:
        with naming_users_line("building it fails"), settings_kept():
            system = build()
        with settings_kept():  # a method may import a library when it is first called
            check_interface(system)
        give_step_both_modes(system)
        probes = probe(system)
        check_behaviour(system, probes)
        check_linearisation(system, probes, cheapest)
        check_laws(system)
        with naming_users_line("it cannot be pickled for the workers"):
            cloudpickle.dumps(system)
    except BadInputError as error:
        raise BadInputError(f"the system {source} cannot be used: {error}") from error
    if run_path is not None:
        keep_or_compare(run_path, source, system, probes)
    return system


def _build(kind: type[System], options: dict[str, Any]) -> System:
    if inspect.isabstract(kind):
        raise BadInputError(f"it does not define {', '.join(sorted(kind.__abstractmethods__))}")
    signature = inspect.signature(kind)
    try:
        signature.bind(**options)
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no options"
        raise BadInputError(f"system.options: {error}. {kind.__name__} takes {takes}") from error
    for name, value in options.items():
        default = getattr(signature.parameters.get(name), "default", None)
        # "1,5" and "2 kg" would otherwise fail far from their cause, or repeat a string.
        if isinstance(default, int | float) and not isinstance(value, int | float):
            raise BadInputError(f"system.options.{name} must be a number, not {value!r}")
    return kind(**{name: _frozen(value) for name, value in options.items()})


def _frozen(value: Any) -> Any:
    """TOML's arrays as tuples, which a frozen dataclass can hash."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
