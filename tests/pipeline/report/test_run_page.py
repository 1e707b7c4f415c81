"""Reports of runs that are refused, promoted, falling, not finite, or of a user's own system."""

import hashlib
import json
from dataclasses import replace

import jax
import numpy as np
import pytest

from pipeline.cli.report import report
from pipeline.commands.promote import export
from pipeline.config import load_config
from pipeline.export import export_policy
from pipeline.gates.model import model_gates
from pipeline.gates.verdict import Gate, as_record
from pipeline.report import write_run_report
from pipeline.report.measurements import lqr_law, measure_on_model
from pipeline.report.run_page import run_figures, run_page
from pipeline.report.run_results import results_of
from pipeline.robots.problem import Problem
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import StepMetrics
from robot.errors import BadInputError
from robot.policy import OnnxPolicy
from tests.pipeline.report.pages import HOSTILE, Page
from tests.problems import problem as problem_of
from tests.zdp_core.test_stability import Lever
from zdp_core import Coordinate, PolicyNetwork, SolverOptions, pretrain


def open_run(folder, problem):
    return RunFolder.for_training(folder, problem.config.model_dump(mode="json"))


def write_gates(run, problem, weights, gates):
    onnx = export_policy(problem, weights)
    record = as_record(gates, hashlib.sha256(onnx).hexdigest())
    (run.path / "gates.json").write_text(json.dumps(record))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A policy that is only pretrained, on a law that is gentle enough for the twin."""
    problem = problem_of("archer")
    weights = pretrain(problem.system, problem.network, 0, 300)
    with open_run(tmp_path_factory.mktemp("runs") / HOSTILE, problem) as run:
        export(run, problem, weights, 0)
        law = OnnxPolicy(run.path / "bundle" / "policy.onnx")
        write_gates(run, problem, weights, model_gates(problem, law, None))
        return results_of(run, problem)


@pytest.mark.long
def test_a_refused_run_with_no_steps_shows_its_verdict_and_then_every_figure(results):
    page = Page(run_page([results]))
    assert page.text.index("Refused") < page.text.index("spectral_radius")
    assert "It failed invariance_error" in page.text and "No gate ran the twin" in page.text
    assert "No training step" in page.text and "sampled evidence, not proof" in page.text
    assert results.location in page.text
    labels = {
        "Slices of the policy": {"x (m)", "vx (m/s)", "a (rad)", "LQR"},
        "The policy over the plane": {"x (m)", "vx (m/s)", "a (rad)"},
        "Invariance error": {"x (m)", "|η - ψ(z)| (rad)"},
        "Regions of attraction": {"vx (m/s)", "saturated LQR alone"},
        "Stability evidence": {"step"},
        "2 m set point": {"time (s)", "x (m)"},
        "The square": {"x (m)", "y (m)"},
        "Over a hop": {"wheel speed (rad/s)", "commanded torque (N m)", "attitude error (rad)"},
    }
    assert page.figures.keys() == labels.keys() and page.frames["Policy moving"] > 100
    assert all(wanted <= set(page.figures[name]) for name, wanted in labels.items())


@pytest.mark.long
def test_the_invariance_error_is_the_gates_own(results):
    (gate,) = [gate for gate in results.record["gates"] if gate["name"] == "invariance_error"]
    rms = np.sqrt(np.nanmean(results.on_model.invariance_held_out**2))
    assert rms == pytest.approx(gate["value"], rel=1e-5)


@pytest.mark.long
def test_a_promoted_run_is_compared_with_one_that_falls(results):
    def backward(z):
        return -results.policy.law(z)

    where = {"registry": HOSTILE, "channel": "stable", "version": 7}
    record = as_record([Gate("twin_survival", 0.95, ">=", 0.9)], "") | {"promoted": where}
    steps = [StepMetrics(k, 0.1 / k, 64 * k, k, 0.0, 1.0, 1e-3, 1, False) for k in range(1, 999)]
    good = replace(results, record=record, metrics=steps)
    with np.errstate(all="ignore"):
        bad = replace(
            results,
            problem=replace(results.problem, config=load_config("archer", ["train.seed=41"])),
            metrics=[steps[0]._replace(loss=None)],
            on_model=measure_on_model(results.problem, backward),
            on_twin=results.twin.showcase(backward, lqr_law(results.problem.system)),
        )
    page = Page(run_page([good, bad]))
    assert "Run A: promoted" in page.text and "Run B: refused" in page.text
    assert f"version 7 on channel stable of {HOSTILE}" in page.text
    assert "train.seed 0 41" in page.text and "Run B falls at" in page.text
    assert {"Run A", "Run B"} <= set(page.figures["Loss"])
    assert "samples with no plan (%)" not in page.figures["Loss"], "a panel of zeros says nothing"
    lost = [step._replace(unsolved_share=0.1, held_out_converged=0.945) for step in steps]
    page = Page(run_page([replace(good, metrics=lost)]))
    assert "samples with no plan (%)" in page.figures["Loss"] and "can be higher" in page.text

    ours, theirs = (json.loads(json.dumps(run_figures(s), allow_nan=False)) for s in (good, bad))
    assert ours["stability"]["decay_rate"]["median"] < 1 and ours["twin"]["square"]["upright"]
    assert theirs["stability"]["decay_rate"]["below_one"] == 0
    assert theirs["attraction"][0]["policy"] < 0.01 < ours["attraction"][0]["policy"]
    assert theirs["attraction"][0]["lqr"] == ours["attraction"][0]["lqr"]


def test_a_policy_that_is_not_finite_and_has_no_bundle_gets_its_verdict(tmp_path, monkeypatch):
    problem = problem_of("archer")
    weights = jax.tree.map(lambda leaf: np.nan * np.asarray(leaf), problem.network.init(0))
    monkeypatch.setattr("pipeline.runs.checkpoints.load_checkpoint", lambda *_: (weights, 5))
    with open_run(tmp_path, problem) as run:
        write_gates(run, problem, weights, [Gate("convergence", np.nan, ">=", 0.99)])
        write_run_report(run, problem)
        page = Page((tmp_path / "report.html").read_bytes())
        assert "Refused" in page.text and "output is not finite" in page.text

        write_gates(run, problem, problem.network.init(0), [Gate("convergence", 1, ">=", 0.99)])
        page = Page(run_page([results_of(run, problem)]))
        assert "Not gated" in page.text and "about another policy" in page.text


@pytest.mark.long
def test_a_users_system_with_one_z_gets_all_that_needs_no_twin(tmp_path):
    system = Lever(error_factor=0.3, limit=2.0)
    system.unactuated = (Coordinate(HOSTILE, "m\x01"),)
    config = load_config("cartpole", ["gates.samples=64", "gates.steps=20"])
    network = PolicyNetwork.for_system(system, (16,))
    problem = Problem(config, system, network, SolverOptions(horizon=4))
    with open_run(tmp_path, problem) as run:
        export(run, problem, pretrain(system, network, 0, 300), 0)
        write_run_report(run, problem)
    page = Page((tmp_path / "report.html").read_bytes())
    assert "on-the-twin" not in page.sections and "stability-evidence" in page.sections
    for name in ("Slices of the policy", "Invariance error", "Regions of attraction"):
        assert f"{HOSTILE} (m\\x01)" in page.figures[name]


@pytest.mark.long
def test_the_command_reports_a_run_that_has_only_begun(tmp_path, capsys):
    for name, preset in (("a", "archer"), ("b", "cartpole")):
        config = problem_of(preset).robot.config
        with RunFolder.for_training(tmp_path / name, config.model_dump(mode="json")):
            pass
    report([str(tmp_path / "a")], as_json=True)
    assert json.loads(capsys.readouterr().out)["runs"][0]["verdict"] == "not gated"
    assert "no checkpoint yet" in Page((tmp_path / "a" / "report.html").read_bytes()).text
    with pytest.raises(BadInputError, match="same inputs and outputs"):
        report([str(tmp_path / "a"), str(tmp_path / "b")], tmp_path / "both.html")
