"""Training says when the policy gets worse in closed loop, whatever the loss does."""

import jax
import pytest

from pipeline.config import load_config
from pipeline.robots.problem import build_problem
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import read_metrics
from pipeline.training.held_out import Performance, make_watch
from pipeline.training.learner import train
from tests.pipeline.systems.test_derived import WALKER
from tests.pipeline.training.toy_run import Network, Pool, toy_config


def watched(folder, steps, *found):
    config, answers = toy_config(steps=steps), iter(Performance(*each) for each in found)
    with RunFolder.for_training(folder, {"train": config.model_dump()}) as run:
        first = Network().init(0)
        train(run, config, Network(), Pool(config, None), lambda: first, lambda _: next(answers))


@pytest.mark.parametrize(
    ("last", "warning"),
    [
        ((0.9, 2.2), ""),
        ((0.4, 2.0), "40% of its rollouts converge, down from 100% at step 10"),
        ((1.0, 4.0), "the median cost is 4, up from 2 at step 10"),
        ((0.0, None), "0% of its rollouts converge"),
    ],
)
def test_a_clear_loss_is_told_also_after_a_resume(tmp_path, capsys, last, warning):
    watched(tmp_path, 20, (0.5, 1.0), (1.0, 2.0), (0.95, 2.1))
    watched(tmp_path, 25, (0.95, 2.1), last)
    said = capsys.readouterr().err
    assert said.count("worse in closed loop") == bool(warning) and warning in said
    rows = [row for row in read_metrics(tmp_path) if row.held_out_converged is not None]
    assert [(row.step, row.held_out_cost) for row in rows] == [(10, 2.0), (20, 2.1), (25, last[1])]


def test_the_watch_tells_lqrs_law_from_a_spoiled_one():
    case = build_problem(load_config("archer", [WALKER, "solver.horizon=5"]))
    watch, weights = make_watch(case.config, case.system, case.network), case.network.init(0)
    linear, spoiled = (watch(jax.tree.map(lambda w, by=by: by * w, weights)) for by in (0, 2))
    assert linear.converged == 1 and spoiled.converged < 0.5 and spoiled.worse_than(linear)
