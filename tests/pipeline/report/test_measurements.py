"""Where the report's flights are made."""

from unittest.mock import MagicMock

import numpy as np
import pytest

from cluster import ClusterError
from pipeline.report import measurements
from robot.errors import BadInputError


@pytest.fixture
def problem(monkeypatch):
    monkeypatch.setattr(measurements, "held_out", lambda _: np.zeros((1, 4)))
    monkeypatch.setattr(measurements, "measure_on_model", lambda *_: "on the model")
    problem = MagicMock()
    twin = problem.robot.twin()
    twin.showcase.return_value = "flown here"
    twin.portable([]).showcase.return_value = "flown elsewhere"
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
    assert (found.on_model, found.on_twin, found.notes) == ("on the model", expected, ())


def test_a_twin_that_cannot_be_built_leaves_a_note(problem):
    problem.robot.twin.side_effect = BadInputError("no such file")
    found = measurements.measure(problem, np.sin, run_tasks)
    assert found == ("on the model", None, None, ("The twin was not run: no such file",))
