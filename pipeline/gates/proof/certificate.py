"""What a proof found, as JSON and in words."""

import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, Self

from pipeline.config.formats import refuse_newer
from pipeline.pages.tables import notebook_table, text_table

FORMAT_VERSION = 2
Verdict = Literal["proved", "refuted", "undecided"]
Cause = Literal["time", "model", "policy", "unprovable"]
MALFORMED = (AttributeError, IndexError, KeyError, TypeError, ValueError, ArithmeticError)
"""What reading a certificate raises if a value is missing, or is of the wrong kind."""
_TEXT_WIDTH = 80
Balls = list[dict[str, Any]]
ENDINGS = {
    "reached_ball": "stayed in the set and ended in the ball",
    "on_the_way": "stayed in the set and had not yet reached the ball",
    "began_outside": "began outside the set",
    "left_set": "left the set",
    "fell": "fell",
}
"""How a trial on the twin can end, by its key in `on_twin`."""


@dataclass(frozen=True, repr=False)
class Certificate:
    """The result of trying to prove that a policy file is stable on its model.

    A proved claim is about the set of states s within `bounds` at which the Lyapunov function V(s)
    is at most `level`. From each of them the input is within its bounds, the next state s' is in
    the set again, and

        V(s') <= max(rate * V(s), floor),    with rate < 1

    So the state converges to the `ball` around the goal that holds V <= floor, and stays there.
    s is z, followed by the tracking error eta - psi(z) unless the input sets eta directly. It
    leaves out any entry of z that is 0 whenever a step begins.
    `bool()` of a certificate is True only if its claim was proved.

    Attributes:
        verdict: "proved", "refuted" or "undecided".
        reason: Why it is not proved, or "".
        system: The name of the system.
        coordinates: The `name`, `unit` and `frame` of each entry of s.
        policy_sha256: The hash of the ONNX file.
        model_sha256: The hash of the model's step and bounds. None if there is no claim.
        claim: V as `function`, with `bounds`, `level`, `rate`, `floor` and `ball`. None if the
            proof did not get as far as a claim.
        share: The fraction of the trained region that the proved set covers, or of the claim's
            `step_region` if it has one. If undecided, the fraction in which a single step is
            proved, which says nothing about later steps.
        counterexample: If refuted at a state: that `state`, the `next_state` under onnxruntime,
            and the `values` of V at the two.
        disturbed: A second claim, proved with up to its `error` added to each next z, or None.
        measured_error: The model's rms error in one step, as calibration measured it, or None.
        boxes: How many boxes of states the proof bounded.
        on_twin: How the claim fared in the gates' trials on the twin, or None if none were run.
        format_version: The format that it is stored in.
        cause: Why it is not proved, for a program: "time", "model" if a step leaves the model or
            its bounds, "policy", or "unprovable". It is not stored.
    """

    verdict: Verdict
    reason: str
    system: str
    coordinates: list[dict[str, str]]
    policy_sha256: str
    model_sha256: str | None
    claim: dict[str, Any] | None
    share: float = 0.0
    counterexample: dict[str, Any] | None = None
    disturbed: dict[str, Any] | None = None
    measured_error: Balls | None = None
    boxes: int = 0
    on_twin: dict[str, Any] | None = None
    format_version: int = FORMAT_VERSION
    cause: Cause | None = field(default=None, compare=False)

    def as_json(self) -> dict[str, Any]:
        """What `zdp certify --json` prints, and what a manifest holds as `certificate`."""
        values = asdict(self)
        return {name: values[name] for name in _keys_of(self.format_version)}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        """The certificate that `as_json` describes. A newer format is refused."""
        refuse_newer("the certificate", record["format_version"], FORMAT_VERSION)
        return cls(**{name: record[name] for name in _keys_of(record["format_version"])})

    def facts(self) -> list[tuple[str, str]]:
        """The certificate in words, as labels and their texts."""
        words, facts = _Sentences(self.coordinates), [("Verdict", self.headline)]
        scope = "This is about the model. It is not a proof about the robot."
        if self.claim:
            label = "On the exact model" if self else "Claimed, not proved"
            facts += [
                ("Invariant set", words.of_set(self.claim)),
                (label, words.of_claim(self.claim)),
            ]
        if self.claim and "step_region" in self.claim:
            facts.append(("Step region", words.of_step_region(self.claim)))
            scope += " It covers whole steps, and no push in mid-step."
        if self and self.claim:
            facts.append(("With model error", words.of_disturbed(self.disturbed, self.claim)))
            facts.append(("Measured error", words.of_errors(self.measured_error, self.on_twin)))
        if self.on_twin:
            facts.append(("Twin trials", words.of_trials(self.on_twin, bool(self.disturbed))))
        if self and (self.measured_error or self.on_twin):
            scope += " The measurements are not part of the proof, and no check repeats them."
        hashed = f", SHA-256 {self.model_sha256}" if self.model_sha256 else ""
        return [
            *facts,
            ("Model", self.system + hashed),
            ("Policy file", f"SHA-256 {self.policy_sha256}"),
            ("Scope", scope),
        ]

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __repr__(self) -> str:
        verdict, *others = self.facts()
        rows = [
            ("" if i else label, line)
            for label, text in others
            for i, line in enumerate(textwrap.wrap(text, _TEXT_WIDTH, break_long_words=False))
        ]
        return text_table([verdict, *rows])

    def _repr_html_(self) -> str:
        return notebook_table(self.facts())

    @property
    def headline(self) -> str:
        """The verdict in a sentence."""
        covered = f"{_percent(self.share)} of {region_name(self.claim)}"
        if self.counterexample:
            state = zip(self.coordinates, self.counterexample["state"], strict=True)
            at = ", ".join(f"{c['name']} = {x:.7g} {c['unit']}".strip() for c, x in state)
            return f"refuted: at {at}, {self.reason}"
        if self.verdict == "proved":
            return f"proved over {covered}, in {self.boxes:,} boxes"
        one_step = f". One step is proved over {covered}" if self.share else ""
        return f"{self.verdict}: {self.reason}{one_step}"


def region_name(claim: dict[str, Any] | None) -> str:
    """What the share of this claim is a fraction of."""
    return "the step region" if claim and "step_region" in claim else "the trained region"


def _keys_of(format_version: int) -> list[str]:
    absent = {"format_version", "cause", *["on_twin"] * (format_version < 2)}
    return ["format_version", *(f.name for f in fields(Certificate) if f.name not in absent)]


def _percent(fraction: float) -> str:
    """Rounded down, so that only the whole is 100 %."""
    return f"{int(1000 * fraction) / 10:g} %"


@dataclass(frozen=True)
class _Sentences:
    """For states with these coordinates. Each method takes a part of a certificate's JSON."""

    coordinates: Sequence[dict[str, str]]

    def of_set(self, claim: dict[str, Any]) -> str:
        text = (
            f"The set is all states within {self._sizes(claim['bounds'])} at which the Lyapunov "
            f"function V is at most {claim['level']:.4g}."
        )
        if claim.get("holds"):
            text += f" It holds every state within {self._sizes(claim['holds'])}."
        return text

    def of_step_region(self, claim: dict[str, Any]) -> str:
        return (
            f"It is the states at which a step begins, within {self._sizes(claim['step_region'])}. "
            "The policy is trained for more states than these."
        )

    def of_claim(self, claim: dict[str, Any]) -> str:
        return (
            "The state never leaves the set, and the input stays within its bounds. "
            + self._fall(claim)
        )

    def of_disturbed(self, disturbed: dict[str, Any] | None, claim: dict[str, Any]) -> str:
        if not disturbed:
            return "Nothing is proved under model error."
        size = self._sizes(disturbed["error"])
        errs = f"The model's error in each step may be up to {size}, in any direction."
        if all(disturbed[key] == claim[key] for key in ("function", "bounds", "level")):
            return f"{errs} {self.of_claim(disturbed)}"
        own = "The proof then has a set of its own"
        if "share" in disturbed:
            own += f", with {_percent(disturbed['share'])} of {region_name(disturbed)}"
        return f"{errs} {own}. {self.of_set(disturbed)} {self.of_claim(disturbed)}"

    def of_errors(self, calibrated: Balls | None, on_twin: dict[str, Any] | None) -> str:
        parts = []
        if calibrated:
            parts.append(f"In calibration, the one-step error was {self._sizes(calibrated)} (rms).")
        if on_twin:
            error = self._sizes(on_twin["error"]) or "0"
            parts.append(f"Under this policy, the twin's one-step error was {error} (rms).")
        return " ".join(parts) or "The model's error was not measured."

    def of_trials(self, on_twin: dict[str, Any], disturbed: bool) -> str:
        trials, steps = on_twin["trials"], on_twin["steps"]
        (reached, as_claimed), *others = ((on_twin[key], text) for key, text in ENDINGS.items())
        low, high = map(_percent, on_twin["interval_95"])
        sentences = [
            f"Of the gates' {trials} trials, {reached} {as_claimed}"
            f"{' that the error leaves' * disturbed}. "
            f"That is {_percent(reached / trials)}, or {low} to {high} with 95 % confidence."
        ]
        if rest := [f"{count} {text}" for count, text in others if count]:
            sentences.append(f"Of the others, {_listed(rest)}.")
        fell = f"V decreased as claimed in {_percent(on_twin['steps_as_claimed'] / steps)}"
        within = _percent(on_twin["steps_within_error"] / steps)
        erred = f", and {within} had an error within the proved bound" * disturbed
        return " ".join([*sentences, f"{fell} of the {steps:,} steps from the set{erred}."])

    def _fall(self, claim: dict[str, Any]) -> str:
        return (
            f"V decreases by at least {100 * (1 - claim['rate']):.3g} % in each step, until the "
            "state enters a ball around the goal and stays there: "
            f"within {self._sizes(claim['ball'])}."
        )

    def _sizes(self, balls: Balls) -> str:
        parts, at = [], 0
        for ball in balls:
            own, at = self.coordinates[at : at + ball["size"]], at + ball["size"]
            if ball["radius"]:
                size = f"{ball['radius']:.3g} {own[0]['unit']}".strip()
                names = ", ".join(each["name"] for each in own)
                parts.append(f"{size} in {names if len(own) == 1 else f'({names})'}")
        return _listed(parts)


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
