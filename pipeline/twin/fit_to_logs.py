"""What a robot's logs told of its twin: as a run keeps it, and as it is shown."""

from pipeline.config.tables import Section
from pipeline.pages.tables import text_table

Table = list[tuple[str, ...]]
"""The first row is the header."""


class Identified(Section):
    """One parameter of the twin, before and after the fit.

    Attributes:
        key: Its key in the config, whose name gives the unit.
        within: Twice the standard error. None if the logs cannot tell, so that it stays as it was.
        at_least: The logs show only that the robot has this much or more.
    """

    name: str
    key: str
    was: float
    now: float
    within: float | None = None
    at_least: bool = False

    @property
    def certainty(self) -> str:
        if self.within is None:
            return "the logs cannot tell"
        return "or more" if self.at_least else f"± {self.within:g}"


class Misfit(Section):
    """The error in one quantity on held-out hops, of the twin before and after the fit."""

    name: str
    unit: str
    was: float
    now: float
    limit: float


class TwinFit(Section):
    """`widened` has the new value of each key of the spread that covers an untold parameter."""

    parameters: list[Identified]
    misfits: list[Misfit]
    widened: dict[str, float]
    fitted_hops: int
    held_out_hops: int

    def summary(self) -> str:
        if not self.parameters:
            return f"The twin's file was checked against {self.held_out_hops} logged hops."
        text = (
            f"The twin was fitted to {self.fitted_hops} logged hops, and checked against "
            f"{self.held_out_hops} others."
        )
        wider = ", ".join(f"{key} = {value:g}" for key, value in self.widened.items())
        return text + (f" What the logs cannot tell widens the spread: {wider}." if wider else "")

    def tables(self) -> list[Table]:
        found: Table = [
            (each.name, f"{each.was:g}", f"{each.now:g}", each.certainty, each.key)
            for each in self.parameters
        ]
        errors: Table = [
            (each.name, *(f"{value:.2g} {each.unit}" for value in (each.was, each.now, each.limit)))
            for each in self.misfits
        ]
        return [
            *([[("Parameter", "Was", "Now", "", "Key"), *found]] if found else []),
            [("Error on held-out hops", "Was", "Now", "Limit"), *errors],
        ]

    def __str__(self) -> str:
        return "\n\n".join([self.summary(), *map(text_table, self.tables())])
