"""Where the report's flights are made."""

from unittest.mock import MagicMock

import numpy as np
import pytest

from cluster import ClusterError
from pipeline.report import measurements
from pipeline.twin.interface import Showcase
from robot.errors import BadInputError


@pytest.fixture
def problem(monkeypatch):
    monkeypatch.setattr(measurements, "held_out", lambda _: np.zeros((1, 4)))
    monkeypatch.setattr(measurements, "measure_on_model", lambda *_: "on the model")
    problem = MagicMock()
    twin = problem.robot.twin()
    twin.showcase.return_value = Showcase({"flown here": None})
    twin.portable([]).showcase.return_value = Showcase({"flown elsewhere": None})
    return problem


def run_tasks(function, arguments):
    return [function(each) for each in arguments]


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (run_tasks, "flown elsewhere"),
        (None, "flown here"),
        (MagicMock(side_effect=ClusterError("task 1 of 1 failed")), "flown here"),
    ],
)
def test_the_twin_flies_in_a_task_or_else_here(problem, run, expected):
    found = measurements.measure(problem, np.sin, run)
    assert (found.on_model, *found.on_twin.outcomes, found.notes) == ("on the model", expected, ())


def test_a_twin_that_cannot_be_built_leaves_a_note(problem):
    problem.robot.twin.side_effect = BadInputError("no such file")
    found = measurements.measure(problem, np.sin, run_tasks)
    assert found[:4] == ("on the model", None, None, ("The twin was not run: no such file",))


def test_a_users_drawing_or_baseline_that_fails_leaves_a_note(problem):
    twin = problem.robot.twin()
    twin.animation.side_effect, twin.baseline.side_effect = KeyError("leg"), ValueError("gain")
    found = measurements.measure(problem, np.sin, None, rivalled=True)
    assert found.on_twin and not (found.animation or found.rival)
    assert "KeyError('leg')" in found.notes[0] and "ValueError('gain')" in found.notes[1]
