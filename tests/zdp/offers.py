"""What zdp offers, one line for each name, member, flag and config key.

At a release, add what is new to the list:  python -m tests.zdp.offers >> tests/zdp/released.txt
"""

import argparse
import dataclasses
import importlib
import inspect
import pkgutil
import typing
from inspect import Parameter
from pathlib import Path

import pydantic
import typer

RELEASED = Path(__file__).with_name("released.txt")
PACKAGES = ("zdp", "zdp_core", "cluster", "robot", "pipeline")
# Beside those in an `__all__`: what the manual has shown, and the installed script has called.
ALSO_PUBLIC = (
    "pipeline.cli:main",
    "pipeline.problem:build_problem",
    "pipeline.problem:Problem",
    "robot.bundle:Bundle",
    "robot.bundle:load_bundle",
    "robot.store:BundleStore",
    "zdp_core.cartpole:Cartpole",
    "zdp_core.stability:as_jax",
)
_STARRED = {Parameter.VAR_POSITIONAL: "*", Parameter.VAR_KEYWORD: "**"}


def public_names(packages=PACKAGES):
    for package in map(importlib.import_module, packages):
        below = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        modules = [package, *(importlib.import_module(each.name) for each in below if each.ispkg)]
        for module in modules:
            yield from (f"{module.__name__}:{name}" for name in getattr(module, "__all__", ()))
    yield from ALSO_PUBLIC


def python_offers(names):
    for name in names:
        thing = pkgutil.resolve_name(name)
        yield f"python {name}{_parameters(thing)}"
        for member in _members(thing):
            yield f"python {name}.{member}{_parameters(getattr(thing, member, None))}"


def _members(thing):
    """Methods, properties and fields that we have defined, in a class or in its bases."""
    bases = [b for b in getattr(thing, "__mro__", ()) if b.__module__.split(".")[0] in PACKAGES]
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def _parameters(thing):
    """Such as "(a, b=, *, c=)", where "=" marks a default. Empty for what is not ours to call."""
    is_ours = str(getattr(thing, "__module__", "")).split(".")[0] in PACKAGES
    if not callable(thing) or not is_ours or hasattr(thing, "__members__"):
        return ""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return ""
    words = []
    for each in parameters:
        if each.kind is Parameter.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        optional = "" if each.default is Parameter.empty else "="
        words.append(_STARRED.get(each.kind, "") + each.name + optional)
    return f"({', '.join(words)})"


def command_offers():
    from pipeline.cli import _build_app
    from robot.delivery import command as pull
    from robot.runtime import command as runtime

    yield from _of_typer("zdp", typer.main.get_command(_build_app()))
    yield from _of_argparse("pull_latest_policy.py", pull._parser())
    yield from _of_argparse("python -m robot", runtime._parser())


def _of_typer(name, command):
    yield f"command {name}"
    for each in command.params:
        flags = [flag for flag in (*each.opts, *each.secondary_opts) if flag.startswith("-")]
        yield from (f"command {name} {flag}" for flag in flags)
    for word, below in getattr(command, "commands", {}).items():
        yield from _of_typer(f"{name} {word}", below)


def _of_argparse(name, parser):
    for action in parser._actions:
        yield from (f"command {name} {flag}" for flag in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for word, below in action.choices.items():
                yield from _of_argparse(f"{name} {word}", below)


def key_offers():
    from pipeline.config.loading import load_config, preset_names
    from robot.runtime.settings import RobotSettings

    for preset in preset_names():
        config = load_config(preset)
        # A plain system's config still shows ARCHER's keys to a program that reads them.
        archers = _keys(type(load_config())) if hasattr(config, "hopper") else ()
        yield from (f"key {preset} {key}" for key in {*_keys(type(config)), *archers})
    yield from (f"key robot.toml {key}" for key in _keys(RobotSettings))


def _keys(table):
    """With each word that a key may be set to, as key=word."""
    if dataclasses.is_dataclass(table):
        kinds = typing.get_type_hints(table)
    else:
        kinds = {name: field.annotation for name, field in table.model_fields.items()}
    for name, kind in kinds.items():
        is_model = inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel)
        if is_model or dataclasses.is_dataclass(kind):
            yield from (f"{name}.{key}" for key in _keys(kind))
        elif typing.get_origin(kind) is typing.Literal:
            yield from (f"{name}={word}" for word in typing.get_args(kind))
        else:
            yield name


def broken(released, offered):
    """The released lines that no offered line keeps."""
    now = dict(map(_split, offered))
    return [
        line
        for line, (name, was) in zip(released, map(_split, released), strict=True)
        if name not in now or (was is not None and not _takes_the_same_calls(was, now[name]))
    ]


def _split(line):
    name, bracket, rest = line.partition("(")
    return name, [word for word in rest[:-1].split(", ") if word] if bracket else None


def _takes_the_same_calls(was, now):
    """No parameter is gone, has changed its place, or has become required."""
    if now is None:
        return False
    by_place = was[: was.index("*")] if "*" in was else was
    old_places, new_places = ([word.rstrip("=") for word in words] for words in (by_place, now))
    is_kept = all(word in now or f"{word}=" in now for word in was if word != "*")
    is_not_asked = all(word in was or word[-1] == "=" or word[0] == "*" for word in now)
    return is_kept and is_not_asked and new_places[: len(old_places)] == old_places


def new_offers(packages=PACKAGES):
    known = set(RELEASED.read_text().splitlines())
    lines = {*python_offers(public_names(packages)), *command_offers(), *key_offers()}
    return sorted(lines - known)


if __name__ == "__main__":
    print(*new_offers(), sep="\n")
