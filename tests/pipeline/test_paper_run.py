"""One real run of the `paper` preset: what it learns, and what the gates make of spoiled copies."""

import contextlib
import copy
import json
import shutil

import jax
import numpy as np
import pytest

from pipeline.cli.train import finish
from pipeline.commands import promote as job
from pipeline.commands.promote import Destination, export, promote
from pipeline.config import load_config
from pipeline.export import to_onnx
from pipeline.gates.model import held_out, jax_agreement
from pipeline.gates.run import run_gates
from pipeline.gates.verdict import failed
from pipeline.registry import Registry
from pipeline.robots.problem import build_problem
from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from robot.bundle import load_bundle, write_bundle
from robot.errors import BadInputError, RefusedError, ZdpError
from robot.policy import OnnxPolicy
from tests.pipeline.commands import files_of, zdp
from zdp import evaluate
from zdp_core import Status, invariance_loss
from zdp_core.stability import slope_at_origin

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Trained in one command and promoted in another."""
    folder = tmp_path_factory.mktemp("paper")
    trained = zdp("train", "paper", "--run-dir", "my run", "--no-promote", cwd=folder)
    assert "zdp promote '" in trained.stdout
    assert load_bundle(folder / "my run/bundle").manifest["gates"] == []
    assert not (folder / "registry").exists()
    assert "stable is version 1" in zdp("promote", "my run", cwd=folder).stdout
    return folder


@pytest.fixture(scope="module")
def paper():
    return build_problem(load_config("paper"))


@pytest.fixture(autouse=True)
def one_system(paper, monkeypatch):
    """JAX would trace the solver again for each system that a command builds in this process."""
    monkeypatch.setattr(type(paper.robot), "system", lambda _: paper.system)


@pytest.fixture(scope="module")
def weights(folder, paper):
    with RunFolder.read_only(folder / "my run") as run:
        return {
            "pretrained": load_checkpoint(run, paper.network, 0)[0],
            "trained": load_checkpoint(run, paper.network)[0],
        }


def scaled(weights, factor):
    changed = copy.deepcopy(weights)
    changed["layer_2"]["kernel"] = factor * changed["layer_2"]["kernel"]
    return changed


def test_the_held_out_loss_falls_fifty_times(paper, weights):
    @jax.jit
    def measure(weights, z):
        return invariance_loss(
            paper.system, paper.solver, lambda z: paper.network.apply(weights, z), z
        )

    before, after = (measure(weights[which], held_out(paper)) for which in weights)
    solved = (before.status == Status.SOLVED) & (after.status == Status.SOLVED)
    assert solved.mean() > 0.95
    print(f"held-out loss from {before.loss[solved].mean():.2g} to {after.loss[solved].mean():.2g}")
    assert before.loss[solved].mean() >= 50 * after.loss[solved].mean()


def test_the_slope_at_the_origin_is_that_of_lqrs_invariant_subspace(folder, paper):
    slope = slope_at_origin(paper.system, load_bundle(folder / "my run/bundle").policy)
    wanted = paper.system.lqr.slope
    print(f"slope within {np.linalg.norm(slope - wanted) / np.linalg.norm(wanted):.1%}")
    assert np.linalg.norm(slope - wanted) <= 0.1 * np.linalg.norm(wanted)
    on_axis = np.abs(wanted) > 1e-6
    np.testing.assert_allclose(slope[on_axis], wanted[on_axis], rtol=0.1)


@pytest.mark.parametrize(
    ("spoil", "refusing"),
    [
        ("untrained", {"invariance_error", "convergence", "cost_regression"}),
        ("pretrained", {"invariance_error", "cost_regression"}),
        ("sign-flipped", {"spectral_radius", "convergence", "within_bounds", "value_decrease"}),
        ("nan", {"jax_agreement", "zero_at_origin", "unsolved_share", "spectral_radius"}),
    ],
)
def test_the_gates_refuse_and_the_registry_stays(folder, paper, weights, tmp_path, spoil, refusing):
    bad = {
        "untrained": paper.network.init(0),
        "pretrained": weights["pretrained"],
        "sign-flipped": scaled(weights["trained"], -1),
        "nan": scaled(weights["trained"], np.nan),
    }[spoil]
    before = files_of(folder / "registry")
    shutil.copytree(folder / "my run", tmp_path / "run")
    config = paper.config.model_dump(mode="json")
    with RunFolder.for_training(tmp_path / "run", config) as run:
        result = promote(run, paper, bad, 1, Destination(Registry(folder / "registry"), "stable"))
    assert result.version is None
    assert refusing <= set(failed(result.gates))
    assert files_of(folder / "registry") == before
    record = json.loads((tmp_path / "run/gates.json").read_text())
    assert (record["passed"], record["promoted"]) == (False, None)


def test_a_file_that_is_not_the_checkpoint_is_caught(paper, weights):
    other = OnnxPolicy(to_onnx(paper.system, paper.network, scaled(weights["trained"], 1.001)))
    assert not jax_agreement(paper, other, weights["trained"]).passed


def test_a_policy_that_never_flew_the_twin_does_not_replace_one_that_did(folder, paper):
    ours, theirs = (load_bundle(folder / "my run/bundle") for _ in range(2))
    theirs.manifest["gates"].append({"name": "twin_survival"})
    assert failed(run_gates(paper, ours.policy, None, None, theirs)) == ["skipped_twin_gates"]


def test_evaluate_takes_a_run_a_bundle_or_a_file_and_changes_nothing(folder):
    before = files_of(folder)
    stored = json.loads((folder / "my run/gates.json").read_text())
    for found in (
        json.loads(zdp("evaluate", "my run", "--json", cwd=folder).stdout),
        evaluate(folder / "my run/bundle").as_json(),
        evaluate(folder / "my run/bundle/policy.onnx", config="paper").as_json(),
    ):
        assert found["policy_sha256"] == stored["policy_sha256"]
        assert found["gates"][-7:] == stored["gates"][-7:]
    assert files_of(folder) == before


def test_repeating_a_finished_run_does_not_move_a_channel_back_to_it(folder):
    ours = load_bundle(folder / "my run/bundle")
    settings = ours.manifest["controller"] | {"torque_limit_nm": 0.9}
    newer = write_bundle(folder / "newer", ours.onnx, ours.manifest | {"controller": settings})
    registry = Registry(folder / "registry")
    registry.publish(newer.folder, "stable", 1)
    done = zdp("train", "paper", "--run-dir", "my run", cwd=folder, expect=3)
    assert "has since moved to version 2" in done.stderr
    assert registry.current().version == 2
    registry.rollback()


@pytest.fixture
def promoting(folder, tmp_path, monkeypatch):
    """`zdp promote` on copies of the run and the registry, with no Ray and no report."""
    monkeypatch.setattr(job, "connected", contextlib.nullcontext)
    monkeypatch.setattr("pipeline.report.write_run_report", lambda *_: None)
    shutil.copytree(folder / "my run", tmp_path / "run")
    registry = Registry(tmp_path / "registry")
    registry.publish(tmp_path / "run/bundle", "stable", None)

    def run(*overrides, **allowed):
        to = Destination(registry, "stable", **allowed)
        return job.promote_run(str(tmp_path / "run"), list(overrides), to, None).version

    return run, registry


def test_other_gates_hold_for_one_promotion_and_looser_ones_need_the_flag(promoting, tmp_path):
    (run, registry), lax = promoting, "gates.max_cost_ratio=2"
    before = files_of(tmp_path / "run")
    with pytest.raises(RefusedError, match=r"max_cost_ratio from 1\.05 to 2"):
        run(lax)
    with pytest.raises(BadInputError, match=r"train\.seed"):
        run("train.seed=1")
    assert files_of(tmp_path / "run") == before
    assert [run(), run(lax, loosen_gates=True)] == [1, 2]
    manifest = load_bundle(tmp_path / "run/bundle").manifest
    assert manifest == registry.manifest(2)
    assert [each["key"] for each in manifest["loosened"]] == ["gates.max_cost_ratio"]
    assert (tmp_path / "run/config.toml").read_bytes() == before[tmp_path / "run/config.toml"]


def test_promoting_withdrawn_weights_needs_the_flag(promoting, paper, weights, tmp_path):
    run, registry = promoting
    ours = load_bundle(tmp_path / "run/bundle")
    other = scaled(weights["trained"], 0.99)
    with RunFolder.for_promotion(tmp_path / "run") as opened:
        export(opened, paper, other, 1)
    gated = load_bundle(tmp_path / "run/bundle")
    write_bundle(tmp_path / "other", gated.onnx, gated.manifest | {"gates": ours.manifest["gates"]})
    registry.publish(tmp_path / "other", "stable", 1)
    registry.point("stable", 1)
    registry.rollback()
    with pytest.raises(RefusedError, match="version 1 was withdrawn from stable"):
        run(superseded=True)
    assert run(reinstate=True) == 1


def test_evaluating_against_a_channel_fails_on_looser_limits(folder, paper):
    theirs = load_bundle(folder / "my run/bundle")
    theirs.manifest["config"]["gates"]["samples"] *= 2
    assert failed(run_gates(paper, theirs.policy, None, None, theirs)) == ["loosened_limits"]


def test_a_users_files_in_a_run_survive_a_promotion(promoting, tmp_path):
    run, notes, report = promoting[0], tmp_path / "run/bundle/notes", tmp_path / "run/report.html"
    for path in (notes, report):
        path.write_text("mine")
    with pytest.raises(BadInputError, match=r"report\.html was not written by zdp"):
        run()
    report.rename(tmp_path / "moved.html")
    assert (run(), notes.read_text()) == (1, "mine")


def test_a_report_that_fails_does_not_hide_the_promotion(
    folder, paper, weights, tmp_path, monkeypatch, capsys
):
    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("pipeline.report.write_run_report", full_disk)
    monkeypatch.setattr(job.cluster, "run_tasks", None)
    shutil.copytree(folder / "my run", tmp_path / "run")
    registry, config = Registry(tmp_path / "registry"), paper.config.model_dump(mode="json")
    with RunFolder.for_training(tmp_path / "run", config) as run:
        to = Destination(registry, "stable")
        result = job.promote_and_report(run, paper, weights["trained"], 1, to)
    with pytest.raises(ZdpError, match=r"version 1 is published.*No space left.*zdp report"):
        finish(result, as_json=False)
    said = capsys.readouterr().out
    assert "Pull it with" in said and "report.html" not in said
    assert registry.current().version == 1


def test_a_refused_run_exits_3_with_a_report_and_no_registry(tmp_path):
    untrained = ["--set", "train.steps=0", "--set", "train.pretrain_steps=0"]
    done = zdp("train", "paper", "--run-dir", "run", *untrained, cwd=tmp_path, expect=3)
    assert "FAIL" in done.stderr
    assert (tmp_path / "run/report.html").exists()
    assert not (tmp_path / "registry").exists()
