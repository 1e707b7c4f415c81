"""From "module:Class" or "file.py:Class" to a class that can travel to any worker."""

import copyreg
import hashlib
import importlib
import importlib.metadata
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
from ray import cloudpickle

from pipeline.config.users_settings import settings_kept
from robot.errors import BadInputError, ZdpError
from robot.text import read_text

_GIVEN: dict[str, type] = {}


def remember_class(given: type) -> str:
    """The name that a config has for this class. `import_class` then finds it by that name.

    It may be in no module, as when a function defined it, or a notebook sent it to a Ray task.
    """
    name = f"{given.__module__}:{given.__name__}"
    _GIVEN[name] = given
    _send_by_value(given.__module__)
    return name


def known_classes(names: Iterable[str]) -> list[type]:
    """Of the classes with these names, those that another process could not import."""
    found = (
        getattr(sys.modules.get(place), name, _GIVEN.get(source))
        for source in set(names)
        for place, _, name in [source.rpartition(":")]
        if place == "__main__" or source in _GIVEN
    )
    return [each for each in found if isinstance(each, type)]


def import_class(source: str, base: str) -> Any:
    """A subclass of the class of ours that is called `base`.

    Its module, and the user's own modules that it imports, are pickled by value from now on.
    """
    place, _, name = source.rpartition(":")
    if (given := _GIVEN.get(source)) and not hasattr(sys.modules.get(place), name):
        if not _is_subclass(given, base):
            raise BadInputError(f"{name} is not a subclass of zdp.{base}")
        return given
    if place == "__main__" and not hasattr(sys.modules[place], name):
        raise BadInputError(
            f"{name} was defined in a notebook or a script, and this process does not have it. "
            "Define it again and use zdp's Python functions, or move it to a file of its own."
        )
    is_file = place.lower().endswith(".py")
    before = set(sys.modules)
    with (
        naming_users_line("importing it fails"),
        _on_path(Path(place).parent if is_file else Path()),
        settings_kept(),
    ):
        module = _run_file(Path(place)) if is_file else importlib.import_module(place)

    found = getattr(module, name, None)
    if not _is_subclass(found, base):
        others = [
            k for k, v in vars(module).items() if _is_subclass(v, base) and not _is_our_base(v)
        ]
        fault = f"is not a subclass of zdp.{base}" if hasattr(module, name) else "is not there"
        raise BadInputError(
            f"{name} {fault}. The {base.lower()}s in {place}: {', '.join(others) or 'none'}"
        )
    assert isinstance(found, type)

    imported = [sys.modules.get(key) for key in set(sys.modules) - before]
    for each in imported:
        if each and is_users_file(vars(each).get("__file__") or ""):
            _send_by_value(each.__name__)
    _send_by_value(found.__module__)
    return found


def _is_subclass(value: object, base: str) -> bool:
    """Compares names, since the modules that define the base classes import this one."""
    return isinstance(value, type) and any(
        each.__name__ == base and _is_our_base(each) for each in value.__mro__
    )


def _is_our_base(kind: type) -> bool:
    return inspect.isabstract(kind) and kind.__module__.partition(".")[0] in OUR_PACKAGES


def _run_file(path: Path) -> ModuleType:
    """Import under a unique name, so that a file called robot.py or random.py hides nothing."""
    code = compile(read_text(path), str(path), "exec", dont_inherit=True)
    module = ModuleType(f"_zdp_system_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:12]}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    exec(code, vars(module))
    return module


@contextmanager
def _on_path(folder: Path) -> Iterator[None]:
    """Put the folder last on `sys.path`, where it hides no library, and only for the block.

    A later import from it then fails here, as it would on a worker.
    """
    entry = str(folder.resolve())
    added = entry not in sys.path
    if added:
        sys.path.append(entry)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        if added:
            sys.path.remove(entry)


def _send_by_value(module_name: str) -> None:
    """Registering a package covers all that is in it."""
    package = module_name.partition(".")[0]
    if package not in OUR_PACKAGES and package in sys.modules:
        cloudpickle.register_pickle_by_value(sys.modules[package])
        copyreg.pickle(cached_property, _reduce_cached_property)


def _reduce_cached_property(descriptor: cached_property) -> Any:
    """Before Python 3.12 it holds a lock, which would keep its whole class from pickling."""
    return cached_property, (descriptor.func,), {"attrname": descriptor.attrname}


OUR_PACKAGES = ("zdp", "zdp_core", "cluster", "robot", "pipeline")
_UNTRACEABLE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


def is_users_file(file: str) -> bool:
    """Whether a source file is neither zdp's, nor Python's, nor an installed library's."""
    path = Path(file).resolve()
    root = Path(__file__).resolve().parents[2]
    others = [Path(sysconfig.get_path("stdlib")).resolve(), *(root / name for name in OUR_PACKAGES)]
    return (
        path.suffix == ".py"
        and not {"site-packages", "dist-packages"} & set(path.parts)
        and not any(path.is_relative_to(folder) for folder in others)
        and not any(
            path.relative_to(each).as_posix() in _installed_in(each) for each in path.parents
        )
    )


@cache
def _installed_in(folder: Path) -> frozenset[str]:
    """The files that an installer has put there, as `pip install --target` does."""
    records = (
        each.read_text("RECORD") for each in importlib.metadata.distributions(path=[str(folder)])
    )
    return frozenset(
        line.partition(",")[0] for text in records if text for line in text.splitlines()
    )


def _fills_an_array_with_tracers(error: BaseException) -> bool:
    """NumPy turns JAX's refusal to give a number into an error of its own."""
    return isinstance(error.__cause__ or error.__context__, _UNTRACEABLE)


@contextmanager
def naming_users_line(what: str) -> Iterator[None]:
    """Turn whatever the block raises into a BadInputError that begins with `what`."""
    try:
        yield
    except ZdpError:
        raise
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if is_users_file(f.filename)]
        where = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        if isinstance(error, SyntaxError) and error.lineno:
            where, cause = f" at {error.filename}, line {error.lineno}", error.msg
        elif isinstance(error, _UNTRACEABLE) or _fills_an_array_with_tracers(error):
            cause = (
                "JAX cannot trace it. Use jax.numpy in place of numpy and math, jnp.where in place "
                "of `if`, and jnp.array([...]) in place of filling an array"
            )
        raise BadInputError(f"{what}{where}: {cause}") from error
