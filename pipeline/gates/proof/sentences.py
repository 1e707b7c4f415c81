"""The parts of a certificate in plain sentences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

Balls = list[dict[str, Any]]

ENDINGS = {
    "reached_ball": "stayed in the set and ended in the ball",
    "on_the_way": "stayed in the set and ended on the way there",
    "began_outside": "began outside the set",
    "left_set": "left the set",
    "fell": "fell",
}
"""How a trial on the twin can end, by its key in `on_twin`."""


def percent(share: float) -> str:
    """Rounded down, so that only the whole is 100 %."""
    return f"{int(1000 * share) / 10:g} %"


@dataclass(frozen=True)
class Sentences:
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

    def of_claim(self, claim: dict[str, Any]) -> str:
        return (
            "The state never leaves the set, and the input stays within its bounds. "
            + self._fall(claim)
        )

    def of_disturbed(self, disturbed: dict[str, Any] | None, claim: dict[str, Any]) -> str:
        if not disturbed:
            return "Nothing is proved for a model that errs."
        errs = f"Each step may err by up to {self._sizes(disturbed['error'])}, in any direction."
        if all(disturbed[key] == claim[key] for key in ("function", "bounds", "level")):
            return f"{errs} {self.of_claim(disturbed)}"
        own = "The proof then has a set of its own"
        if "share" in disturbed:
            own += f", with {percent(disturbed['share'])} of the trained region"
        return f"{errs} {own}. {self.of_set(disturbed)} {self.of_claim(disturbed)}"

    def of_errors(self, calibrated: Balls | None, on_twin: dict[str, Any] | None) -> str:
        parts = []
        if calibrated:
            parts.append(f"In calibration, a step erred by {self._sizes(calibrated)}, rms.")
        if on_twin:
            error = self._sizes(on_twin["error"]) or "nothing"
            parts.append(f"Under this policy, a step of the twin erred by {error}, rms.")
        return " ".join(parts) or "The model's error was not measured."

    def of_trials(self, on_twin: dict[str, Any], disturbed: bool) -> str:
        trials, steps = on_twin["trials"], on_twin["steps"]
        (reached, as_claimed), *others = ((on_twin[key], text) for key, text in ENDINGS.items())
        low, high = map(percent, on_twin["interval_95"])
        sentences = [
            f"Of the gates' {trials} trials, {reached} {as_claimed}"
            f"{' that the error leaves' * disturbed}. "
            f"That is {percent(reached / trials)}, or {low} to {high} with 95 % confidence."
        ]
        if rest := [f"{count} {text}" for count, text in others if count]:
            sentences.append(f"Of the others, {_listed(rest)}.")
        fell = f"V fell as claimed in {percent(on_twin['steps_as_claimed'] / steps)}"
        within = percent(on_twin["steps_within_error"] / steps)
        erred = f", and {within} erred by no more than is proved tolerable" * disturbed
        return " ".join([*sentences, f"{fell} of the {steps:,} steps from the set{erred}."])

    def _fall(self, claim: dict[str, Any]) -> str:
        return (
            f"V falls by at least {100 * (1 - claim['rate']):.3g} % in each step, until the state "
            f"is in a ball around the goal for good: within {self._sizes(claim['ball'])}."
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
