"""What a proof found, as JSON and in words."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Literal, Self

from pipeline.config.formats import refuse_newer
from pipeline.notebook import as_html
from pipeline.verdict import in_columns

FORMAT_VERSION = 1
Verdict = Literal["proved", "refuted", "undecided"]
Balls = list[dict[str, Any]]


@dataclass(frozen=True, repr=False)
class Certificate:
    """Whether a policy's file is stable on its model. It is true only if that was proved.

    Attributes:
        verdict: "proved", "refuted" or "undecided".
        reason: Why it is not proved, or "".
        system: The name of the system.
        coordinates: The `name`, `unit` and `frame` of each entry of a state.
        policy_sha256: The hash of the ONNX file.
        model_sha256: The hash of the model's step and bounds. None if they cannot be bounded.
        claim: The Lyapunov `function`, the set (`bounds` and `level`), the `rate`, and the `floor`
            and `ball` that are reached. None if the model cannot be bounded.
        share: The share of the trained region that is proved. If the verdict is "undecided", it
            is the share in which one step is proved, and nothing follows for later steps.
        counterexample: If refuted: a `state`, the `next_state` under onnxruntime, and the
            function's `values` at the two.
        disturbed: The claim as proved for the largest `error` in each step, or None.
        measured_error: The twin's error in a step, rms, or None if that was not measured.
        boxes: How many boxes were bounded.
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

    def as_json(self) -> dict[str, Any]:
        """What `zdp certify --json` prints, and what a manifest holds as `certificate`."""
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        """Undo `as_json`."""
        refuse_newer("the certificate", record["format_version"], FORMAT_VERSION)
        return cls(**{each.name: record[each.name] for each in fields(cls)})

    def facts(self) -> list[tuple[str, str]]:
        """The certificate in words, as labels and their texts."""
        facts = [("Verdict", self.headline)]
        if self.claim:
            facts += self._claimed(self.claim)
        if self.verdict == "proved":
            facts += self._errors()
        hashed = f", SHA-256 {self.model_sha256}" if self.model_sha256 else ""
        return [
            *facts,
            ("Model", self.system + hashed),
            ("File", f"SHA-256 {self.policy_sha256}"),
            ("Note", "This is about the model. It is not a proof about the robot."),
        ]

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __repr__(self) -> str:
        return in_columns(self.facts())

    def _repr_html_(self) -> str:
        return as_html(self.facts())

    @property
    def headline(self) -> str:
        """The verdict in a sentence."""
        covered = f"{int(1000 * self.share) / 10:g} % of the trained region"
        if self.counterexample:
            state = zip(self.coordinates, self.counterexample["state"], strict=True)
            at = ", ".join(f"{c['name']} = {x:.7g} {c['unit']}".strip() for c, x in state)
            return f"refuted: at {at}, {self.reason}"
        if self.verdict == "proved":
            return f"proved over {covered}, in {self.boxes:,} boxes"
        return f"undecided: {self.reason}. One step is proved over {covered}"

    def _claimed(self, claim: dict[str, Any]) -> list[tuple[str, str]]:
        said = "" if self else "claimed, not proved: "
        falls = f"V falls by {100 * (1 - claim['rate']):.3g} % a step or more"
        return [
            ("Set", f"V <= {claim['level']:.4g}, within {self._sizes(claim['bounds'])}"),
            ("In it", f"{said}the set is never left, the input is within bounds, and {falls}"),
            ("Down to", f"{self._sizes(claim['ball'])} from the goal"),
        ]

    def _errors(self) -> list[tuple[str, str]]:
        tolerated = "none is proved tolerable"
        if self.disturbed:
            error, ball = (self._sizes(self.disturbed[name]) for name in ("error", "ball"))
            tolerated = f"up to {error} is proved tolerable, down to {ball}"
        measured = self.measured_error and f"{self._sizes(self.measured_error)} a step, rms"
        return [("Error a step", tolerated), ("The twin's", measured or "not measured")]

    def _sizes(self, balls: Balls) -> str:
        parts, at = [], 0
        for ball in balls:
            own, at = self.coordinates[at : at + ball["size"]], at + ball["size"]
            if ball["radius"]:
                size = f"{ball['radius']:.3g} {own[0]['unit']}".strip()
                parts.append(f"{size} in {'/'.join(each['name'] for each in own)}")
        return ", ".join(parts)
