"""What a proof found, as JSON and in words."""

import textwrap
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, Self

from pipeline.config.formats import refuse_newer
from pipeline.gates.proof.sentences import Balls, Sentences, percent
from pipeline.pages.tables import notebook_table, text_table

FORMAT_VERSION = 2
Verdict = Literal["proved", "refuted", "undecided"]
MALFORMED = (AttributeError, IndexError, KeyError, TypeError, ValueError, ArithmeticError)
"""What reading a certificate raises if a value is missing, or is of the wrong kind."""
_TEXT_WIDTH = 80


@dataclass(frozen=True, repr=False)
class Certificate:
    """Whether a policy's file is stable on its model. It is true only if that was proved.

    Attributes:
        verdict: "proved", "refuted" or "undecided".
        reason: Why it is not proved, or "".
        system: The name of the system.
        coordinates: The `name`, `unit` and `frame` of each entry of a state.
        policy_sha256: The hash of the ONNX file.
        model_sha256: The hash of the model's step and bounds. None if there is no claim.
        claim: The Lyapunov `function`, the set (`bounds` and `level`), the `rate`, and the `floor`
            and `ball` that are reached. None if the proof did not get as far as a claim.
        share: The share of the trained region that is proved. If the verdict is "undecided", it
            is the share in which one step is proved, and nothing follows for later steps.
        counterexample: If refuted at a state: that `state`, the `next_state` under onnxruntime,
            and the function's `values` at the two.
        disturbed: The claim that is proved under an `error` in each step, or None.
        measured_error: The model's error in a step, rms, as calibration measured it, or None.
        boxes: How many boxes were bounded.
        on_twin: How the claim fared in the gates' trials on the twin, or None if none were run.
        format_version: The format that it is stored in.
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

    def as_json(self) -> dict[str, Any]:
        """What `zdp certify --json` prints, and what a manifest holds as `certificate`."""
        values = asdict(self)
        return {name: values[name] for name in _keys_of(self.format_version)}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        """Undo `as_json`."""
        refuse_newer("the certificate", record["format_version"], FORMAT_VERSION)
        return cls(**{name: record[name] for name in _keys_of(record["format_version"])})

    def facts(self) -> list[tuple[str, str]]:
        """The certificate in words, as labels and their texts."""
        words, facts = Sentences(self.coordinates), [("Verdict", self.headline)]
        scope = "This is about the model. It is not a proof about the robot."
        if self.claim:
            label = "With no error" if self else "Claimed, not proved"
            facts += [("States", words.of_set(self.claim)), (label, words.of_claim(self.claim))]
        if self and self.claim:
            facts.append(("With model error", words.of_disturbed(self.disturbed, self.claim)))
            facts.append(("Measured error", words.of_errors(self.measured_error, self.on_twin)))
        if self.on_twin:
            facts.append(("Twin trials", words.of_trials(self.on_twin, bool(self.disturbed))))
        if self and (self.measured_error or self.on_twin):
            scope += " The measurements stand beside the proof, and no check repeats them."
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
        covered = f"{percent(self.share)} of the trained region"
        if self.counterexample:
            state = zip(self.coordinates, self.counterexample["state"], strict=True)
            at = ", ".join(f"{c['name']} = {x:.7g} {c['unit']}".strip() for c, x in state)
            return f"refuted: at {at}, {self.reason}"
        if self.verdict == "proved":
            return f"proved over {covered}, in {self.boxes:,} boxes"
        one_step = f". One step is proved over {covered}" if self.share else ""
        return f"{self.verdict}: {self.reason}{one_step}"


def _keys_of(format_version: int) -> list[str]:
    absent = {"format_version", "on_twin"} if format_version < 2 else {"format_version"}
    return ["format_version", *(f.name for f in fields(Certificate) if f.name not in absent)]
