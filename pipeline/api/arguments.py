"""The types of the API's arguments, which pydantic checks, and overrides as `--set` takes them."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import wraps
from typing import Annotated, Any, ParamSpec, TypeVar, get_args, get_type_hints

import numpy as np
import tomli_w
from pydantic import Field, InstanceOf, StrictBool, TypeAdapter, ValidationError

from pipeline.runs.policy import Policy
from robot.errors import BadInputError

# The last part of each type completes the sentence "It must be ...".
Location = Annotated[str | InstanceOf[os.PathLike], "a string or a path"]
Name = Annotated[str, "a string"]
# Strict, since the string "no" is true, and must not loosen a gate.
Switch = Annotated[StrictBool, "True or False"]
Overrides = Annotated[
    Mapping[Any, Any] | Sequence[str] | None, 'a dict such as {"train.steps": 200}'
]
Sources = Annotated[Location | Sequence[Location], "a path, or a list of paths"]
Varied = Annotated[
    Mapping[str, list[Any] | tuple[Any, ...] | InstanceOf[range] | InstanceOf[np.ndarray]],
    'a dict of lists, such as {"train.seed": [0, 1, 2]}',
]
Logger = Annotated[Callable[[dict[str, float]], object], "a function of one argument"]
Workers = Annotated[int, Field(ge=1, le=4096), "a whole number from 1 to 4096"]
Seed = Annotated[int, Field(ge=0, lt=2**63), "a whole number from 0 to 2**63 - 1"]
Hops = Annotated[int, Field(ge=1, le=30_000), "a whole number from 1 to 30000"]
Impulse = Annotated[float, Field(ge=0, le=100), "a number from 0 to 100"]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def checked(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Raise BadInputError for an argument that is not of its type. NumPy's scalars count too."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        types = get_type_hints(function, include_extras=True)
        for name, value in inspect.signature(function).bind(*args, **kwargs).arguments.items():
            plain = value.item() if isinstance(value, np.generic) else value
            try:
                TypeAdapter(types[name]).validate_python(plain, strict=True)
            except ValidationError:
                words = _in_words(types[name])
                raise BadInputError(f"{name} must be {words}, not {value!r}") from None
        try:
            return function(*args, **kwargs)
        except KeyboardInterrupt as interrupt:
            raise _in_one_line(interrupt) from None

    return call


def _in_one_line(interrupt: KeyboardInterrupt) -> KeyboardInterrupt:
    """Where zdp was when it was stopped is of no use to the user. IPython asks for the text."""
    line = f"Interrupted. {interrupt}".strip()
    vars(interrupt)["_render_traceback_"] = lambda: [line]
    return interrupt.with_traceback(None)


def _in_words(kind: Any) -> str:
    """Of a union, the first of its types."""
    return kind.__metadata__[-1] if hasattr(kind, "__metadata__") else _in_words(get_args(kind)[0])


def location_or_none(location: Location | None) -> str | None:
    return None if location is None else os.fsdecode(location)


def policy_or_path(policy: Location) -> Policy | str:
    """A loaded policy stays as it is, since its run may have moved on."""
    return policy if isinstance(policy, Policy) else os.fsdecode(policy)


def as_settings(overrides: Overrides) -> list[str]:
    """Each override as `--set` takes it."""
    return list(_settings(overrides, "") if isinstance(overrides, Mapping) else overrides or ())


def _settings(table: Mapping[str, Any], prefix: str) -> Iterator[str]:
    for name, value in table.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping):
            yield from _settings(value, f"{key}.")
            continue
        try:
            text = tomli_w.dumps({"value": _plain(value)})
        except TypeError:
            text = ""
        if not text.startswith("value = "):
            raise BadInputError(
                f"overrides: {key} must be a number, a string, a bool or a list, not {value!r}"
            )
        yield f"{key}={text.removeprefix('value = ')}"


def _plain(value: Any) -> Any:
    if isinstance(value, type):
        from pipeline.config.user_code import remember_class  # which imports JAX and Ray

        return remember_class(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if hasattr(value, "tolist") else value
