"""Running a controller on a robot's twin, from the names that a user gives."""

import hashlib
import os
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.config import BaseConfig, config_from_dict, load_config
from pipeline.config.loading import DEFAULT_PRESET
from pipeline.config.robots import trained_for
from pipeline.onnx_file import (
    RANDOM_FILE,
    draws_random_numbers,
    has_several_outputs,
    with_one_output,
)
from pipeline.pages.tables import notebook_table
from pipeline.robots import robot_of
from pipeline.runs.policy import Policy, open_policy, preset_for
from pipeline.storage.store import Store, check_folder_of
from pipeline.twin import Conditions, Scenario, Twin, Verdict
from pipeline.twin.interface import Law
from pipeline.twin.scenario import Outcome
from robot.errors import BadInputError
from robot.policy import OnnxPolicy

_END = b";"  # of every GIF
_WHY_IGNORED = {
    "exact": "this robot's twin has no sensor noise to turn off",
    "randomise": "this robot's twin has no parameters to draw at random",
    "hops": "it sets the length of an endurance scenario, and this runs {}",
    "push": "it sets the pushes of an endurance scenario, and this runs {}",
    "view": "this robot's twin has no viewer",
    "animation": "this robot's twin draws no animation",
}


@dataclass(frozen=True)
class Setup:
    """A twin, and a function that makes the law to run on it."""

    config: BaseConfig
    twin: Twin
    make_law: Callable[[], Law]


@dataclass(frozen=True, repr=False)
class Simulation:
    """The result of one scenario under one controller. It is true if it passed.

    Attributes:
        scenario: The scenario's name.
        law: The controller's name or path.
        seed: The seed that it ran with.
        twin: The twin that it ran on.
        outcome: The twin's record of the trial, with `upright` and `figures()`. ARCHER's also has
            a `trace`, with arrays such as `time_s`, `position_m` and `distance_m`. A `MujocoTwin`'s
            is a `Trace`.
        verdict: Whether it `passed`, and a `summary` in a few words.
        remark: What to know about the controller before trusting the result, or "".
    """

    scenario: str
    law: str
    seed: int
    twin: Twin
    outcome: Outcome
    verdict: Verdict
    remark: str = ""

    @property
    def passed(self) -> bool:
        """Whether the robot stayed up and met the scenario. The simulation is true only then."""
        return self.verdict.passed

    def as_json(self) -> dict[str, Any]:
        """What `zdp simulate --json` prints."""
        named = {"scenario": self.scenario, "law": self.law, "seed": self.seed}
        result = {"upright": bool(self.outcome.upright), **self.outcome.figures()}
        named |= {"remark": self.remark} if self.remark else {}
        return {**named, **vars(self.verdict), **result, **self.twin.details()}

    def write_animation(self, file: str | os.PathLike[str]) -> None:
        """Draw the trial.

        Args:
            file: The GIF to write. It replaces an earlier animation, and no other file.
        """
        path, title = Path(file), f"{self.scenario} with {self.law}: {self.verdict.summary}"
        gif = stamped(self.twin.animation(self.outcome, title))
        check_can_write_animation(path)
        Store(path.absolute().parent).write(path.name, gif)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"{self.scenario} with {self.law}: {self._ending()}"

    def _repr_html_(self) -> str:
        facts = [("Scenario", self.scenario), ("Controller", self.law), ("Result", self._ending())]
        for name, value in self.outcome.figures().items():
            facts.append((name, f"{value:.4g}" if isinstance(value, float) else str(value)))
        return notebook_table(facts)

    def _ending(self) -> str:
        ending = f"{'passed' if self.passed else 'FAILED'}, {self.verdict.summary}"
        return f"{ending}. {self.remark}" if self.remark else ending


def simulate(
    scenario: str,
    law: str | Policy | Law | None,
    source: str | None,
    overrides: Sequence[str],
    conditions: Conditions,
    say: Callable[[str], None] = lambda _: None,
    animation: Path | None = None,
) -> Simulation:
    """A fall is a result, and no error. With no law, the twin's usual baseline runs.

    `animation` is only checked here. The caller writes it with `Simulation.write_animation`.
    """
    if animation is not None:
        check_can_write_animation(animation)
    if law is None:
        law = _usual_baseline(load_config(source or DEFAULT_PRESET, overrides))
    more = ["animation"] if animation else []
    setup = set_up(
        law, source, overrides, lambda twin: asked_of(twin, [scenario], conditions, more)
    )
    course, made = setup.twin.scenario(scenario, conditions), setup.make_law()
    name = law.location if isinstance(law, Policy) else str(law)
    say(f"simulating {scenario} with {name}")
    remark = RANDOM_FILE if isinstance(made, OnnxPolicy) and draws_random_numbers(made) else ""
    played = setup.twin.play(made, course, conditions)
    return Simulation(scenario, name, conditions.seed, setup.twin, *played, remark)


def asked_of(
    twin: Twin,
    names: Sequence[str] | None,
    conditions: Conditions,
    more_flags: Collection[str] = (),
) -> dict[str, Scenario]:
    """These scenarios, or with None all. A flag that each of them would ignore is bad input."""
    if names is None:
        names = list(twin.scenarios(conditions))
    scenarios = {name: twin.scenario(name, conditions) for name in names}
    ignored = {*conditions.flags(), *more_flags}
    for scenario in scenarios.values():
        ignored &= twin.ignored_flags(scenario)
    if ignored:
        flag, where = min(ignored), ", ".join(scenarios) or "no scenario"
        raise BadInputError(f"--{flag} would have no effect: {_WHY_IGNORED[flag].format(where)}")
    return scenarios


def set_up(
    law: str | Policy | Law,
    source: str | None,
    overrides: Sequence[str],
    check: Callable[[Twin], object] = lambda _: None,
) -> Setup:
    """A string is a baseline, a run, a bundle or an ONNX file. A baseline's name wins over a path.

    A run or a bundle brings its config, unless `source` replaces it. `check` gets the twin before
    any calibration, so that what it refuses costs no time.
    """
    given = None if source is None else load_config(source, overrides)
    # Only a bare word can be a baseline's name, such as "round" or "clipped:0.1,0.3".
    if isinstance(law, str) and (
        "/" in law or (Path(law).exists() and not _is_baseline(law, given))
    ):
        law = open_policy(law)
    manifest = law.manifest if isinstance(law, Policy) else {}
    if given is None and isinstance(law, Policy) and manifest.get("config"):
        given = config_from_dict(manifest["config"], overrides, f"the config of {law.location}")
    preset = preset_for(law) if isinstance(law, Policy) else DEFAULT_PRESET
    config = given or load_config(preset, overrides)
    early = None
    # A user's twin may exist only once it is calibrated. Any real fault shows in `twin_of` too.
    with suppress(Exception):
        early = robot_of(config).twin()
    with _naming_users_line(config):
        if early is not None:
            check(early)
        twin = twin_of(config, manifest)
        if early is None:
            check(twin)
        return Setup(config, twin, find_law(law, twin, config))


def _naming_users_line(config: BaseConfig) -> AbstractContextManager[None]:
    """For a robot from a user's file, an error in making its twin is bad input."""
    if ":" not in getattr(config, "robot", ""):
        return nullcontext()
    from pipeline.config.user_code import naming_users_line  # which imports JAX and Ray

    return naming_users_line("making the robot's twin fails")


def find_law(
    law: str | Policy | Law, twin: Twin, config: BaseConfig | None = None
) -> Callable[[], Law]:
    """Makes a baseline of this twin, the policy that a path holds, or the function itself.

    The config's system picks among a file's several outputs.
    """
    if isinstance(law, str):
        return twin.baseline(law) or find_law(open_policy(law, twin.baselines()), twin, config)
    if not isinstance(law, Policy):
        return lambda: law
    if config and has_several_outputs(law.onnx):
        from pipeline.robots.problem import build_problem  # which imports JAX

        policy = OnnxPolicy(build_problem(config).policy_in(law.onnx))
    else:
        policy = OnnxPolicy(with_one_output(law.onnx))
    twin.check_policy(law.location, policy, law.manifest)
    return lambda: policy


def check_can_write_animation(path: Path) -> None:
    """Before the simulation, which may take minutes, and again after it."""
    if path.suffix.lower() != ".gif" or path.is_dir():
        raise BadInputError(f"--animation writes a GIF: {path} must be a file name ending in .gif")
    check_folder_of(path)
    if os.path.lexists(path) and not _is_replaceable(path):
        raise BadInputError(
            f"{path} exists, and is not an animation as `zdp simulate` left it. "
            "Give --animation another name, or remove that file."
        )


def _is_replaceable(path: Path) -> bool:
    readable = path.is_file() and not path.is_symlink() and os.access(path, os.R_OK)
    return readable and is_stamped(path.read_bytes())


def _is_baseline(name: str, config: BaseConfig | None) -> bool:
    twin = robot_of(config or load_config()).twin()
    return twin is not None and name in twin.baselines()


def _usual_baseline(config: BaseConfig) -> str:
    with _naming_users_line(config):
        name = (robot_of(config).twin() or twin_of(config, {})).usual_baseline
    if name is None:
        raise BadInputError("this robot's twin has no baseline to run by default: give --law")
    return name


def twin_of(config: BaseConfig, manifest: dict[str, Any]) -> Twin:
    """For the bundle with this manifest, or {}. A config with no twin is bad input."""
    twin = robot_of(config).twin_for(manifest)
    if twin is None:
        name = trained_for(config.as_tables())
        raise BadInputError(f"this config is for {name}, which has no twin")
    return twin


def stamped(gif: bytes) -> bytes:
    """The file with a last comment block that holds the hash of all before it."""
    frames = gif.removesuffix(_END)
    comment = f"zdp animation {hashlib.sha256(frames).hexdigest()}".encode()
    return frames + b"\x21\xfe" + bytes([len(comment)]) + comment + b"\0" + _END


def is_stamped(gif: bytes) -> bool:
    """Whether `stamped` gave these very bytes."""
    return gif == stamped(gif[: -len(stamped(b""))] + _END)
