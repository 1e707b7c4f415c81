"""Naming a baseline's gains, and tuning them."""

import math
from dataclasses import dataclass

import pytest

from pipeline.twin.search import Effort, Family, name_of, parse_gains, tune
from robot.errors import BadInputError


@dataclass(frozen=True)
class Gains:
    position: float = 1.0
    velocity: float = 1.0
    clip: float = math.inf


@dataclass(frozen=True)
class Miss:
    """How far the gains are from (2, 0.5)."""

    law: Gains

    @property
    def loss(self):
        return math.hypot(self.law.position - 2, self.law.velocity - 0.5)

    @property
    def merits(self):
        return (-self.loss,)

    def cells(self):
        return {"Miss": f"{self.loss:.2f}"}

    def as_json(self):
        return {"miss": self.loss}


def test_a_name_gives_its_gains_back_and_those_left_off_stay():
    families = {"pd": Gains(velocity=3.0)}
    assert parse_gains(name_of("pd", Gains(0.25, 4.0)), families) == Gains(0.25, 4.0)
    assert parse_gains("pd:2", families) == Gains(2.0, 3.0)
    assert parse_gains("pd", families) is parse_gains("pid:1", families) is None


@pytest.mark.parametrize("gains", ["", "1,x", "1,-1", "nan", "1,2,3,4", "inf"])
def test_wrong_gains_are_named(gains):
    with pytest.raises(BadInputError, match=r"pd:position,velocity,clip|position must be finite"):
        parse_gains(f"pd:{gains}", {"pd": Gains()})


def test_the_search_finds_a_known_optimum_and_lists_the_start_too():
    families = {"pd": Family(Gains(clip=1.0), (0.4, 0.4, 0.0))}
    found = tune(families, Miss, Miss, Effort(240), lambda f, laws: [*map(f, laws)], print)
    best, start = found.records[0], found.records[-1]
    assert best["miss"] < 0.02 and best["on_front"] and f"`{best['law']}`" in found.markdown
    assert start["law"] == "pd:1,1,1" and not start["on_front"]
