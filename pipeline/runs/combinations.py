"""The runs of a sweep: one for each combination of the values that are varied."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pipeline.config import load_config
from pipeline.config.tables import flattened
from pipeline.runs.planning import RunPlan, plan_run
from pipeline.storage import Store
from robot.errors import BadInputError
from robot.text import parse_toml

MOST_RUNS = 1000
_LONGEST_NAME = 100


class Combination(NamedTuple):
    """`values` has each varied key, as the run's config holds it."""

    values: dict[str, Any]
    plan: RunPlan


def parse_vary(flags: Sequence[str]) -> dict[str, list[str]]:
    """From each `KEY=A,B,C` to that key's values, as `--set` takes them."""
    varied: dict[str, list[str]] = {}
    for flag in flags:
        key, _, text = (part.strip() for part in flag.partition("="))
        if not key or not text:
            raise BadInputError(f"--vary takes KEY=A,B,C, such as train.seed=0,1,2, not {flag!r}")
        if key in varied:
            raise BadInputError(f"--vary names {key} twice. Give all its values in one list.")
        try:
            (values,) = parse_toml(f"values = [{text}]", f"--vary {key}").values()
            varied[key] = [json.dumps(value, ensure_ascii=False) for value in values]
        except (ValueError, TypeError):  # a shell has taken the quotes off strings
            varied[key] = text.split(",")
    return varied


def combinations(
    source: str, varied: Mapping[str, Sequence[str]], overrides: Sequence[str], folder: str
) -> list[Combination]:
    """Every config is checked now, so that a mistake in the last does not wait for the others."""
    count = math.prod(map(len, varied.values()))
    if not varied or not count:
        raise BadInputError("a sweep needs a key to vary, with one value or more")
    if count > MOST_RUNS:
        raise BadInputError(f"that makes {count:,} runs, and a sweep has at most {MOST_RUNS:,}")
    if both := sorted(varied.keys() & {each.partition("=")[0].strip() for each in overrides}):
        raise BadInputError(f"{both[0]} is both set and varied")
    found: dict[str, Combination] = {}
    for texts in itertools.product(*varied.values()):
        changes = [*overrides, *(f"{key}={text}" for key, text in zip(varied, texts, strict=True))]
        keys = flattened(load_config(source, changes).as_tables())
        values = {key: keys.get(key, text) for key, text in zip(varied, texts, strict=True)}
        if (name := folder_name(values)) in found:
            raise BadInputError(f"the sweep has {name} twice")
        found[name] = Combination(
            values, plan_run(source, changes, f"{Store(folder).location}/{name}")
        )
    return list(found.values())


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def folder_name(values: Mapping[str, Any]) -> str:
    """Such as `hopper.pace=0.8,train.seed=1`. One that had to be simplified ends in a hash."""
    exact = ",".join(f"{key}={value_text(values[key])}" for key in sorted(values))
    plain = re.sub(r"[^A-Za-z0-9_.,=+-]", "_", exact)[:_LONGEST_NAME]
    digest = hashlib.sha256(exact.encode(errors="surrogatepass")).hexdigest()[:8]
    return plain if plain == exact else f"{plain}-{digest}"
