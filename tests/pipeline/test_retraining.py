"""`zdp train --from`."""

import hashlib
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from pipeline.config import config_from_dict, load_config
from pipeline.export import to_onnx
from pipeline.export.graph import weights_of
from pipeline.robots import Robot
from pipeline.runs.changes import changes_between, changes_text
from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from pipeline.runs.origin import keep_origin
from pipeline.runs.policy import problem_of_run
from pipeline.runs.retraining import plan_training
from robot.bundle import load_bundle
from robot.errors import BadInputError
from robot.policy import OnnxPolicy
from tests.pipeline.commands import files_of, zdp
from tests.pipeline.stored.test_stored_files import FORMAT_1
from tests.problems import problem
from zdp_core import PolicyNetwork


@pytest.fixture
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FORMAT_1 / "run", "old")
    return tmp_path / "old"


@pytest.mark.parametrize(("activation", "hold_slope"), [("relu", False), ("tanh", True)])
@pytest.mark.long
def test_a_files_policy_is_kept_under_other_scales(activation, hold_slope):
    system = problem("archer").system
    network = PolicyNetwork.for_system(system, (8, 6, 5), activation, hold_slope)
    file = to_onnx(system, network, network.init(3))
    other = replace(network, input_scale=(2.0, 3.0, 0.5, 1.0), output_scale=(0.3, 0.01))
    z = np.random.default_rng(0).uniform(-0.3, 0.3, (64, 4)).astype(np.float32)
    expected = OnnxPolicy(file)(z)
    assert np.abs(expected).mean() > 1e-3
    np.testing.assert_allclose(other.apply(weights_of(file, other), z), expected, atol=1e-6)
    with pytest.raises(BadInputError, match="widths"):
        weights_of(file, replace(network, hidden=(8, 6)))


def test_the_config_is_the_earlier_runs_unless_one_is_named(released):
    own = plan_training(None, ["train.steps=50"], None, from_run="old")
    assert (own.config.policy.hidden, own.config.train.steps) == ((4,), 50)
    assert own.location == plan_training(None, [], None, from_run="old").location
    named = plan_training("cartpole", ["policy.hidden=[4]"], None, from_run="old")
    assert named.config.train.steps == 2000
    assert named.config.train.start_sha256 == load_bundle(released / "bundle").sha256


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": "cartpole"}, r"another network.*policy\.hidden=\[4\]"),
        ({"from_run": "old/bundle"}, "not a run folder"),
        ({"run_dir": "./old/"}, "needs its own"),
        ({"logs": ["flight.mcap"]}, "cannot be fitted to flight logs"),
        ({"logs": ["flight.mcap"], "from_run": None}, "--log needs --from"),
    ],
)
def test_bad_input_is_refused_before_anything_is_made(released, arguments, message):
    usual = {"source": None, "overrides": [], "run_dir": None, "from_run": "old"}
    with pytest.raises(BadInputError, match=message):
        plan_training(**usual | arguments)
    assert [path.name for path in released.parent.iterdir()] == ["old"]


def test_changes_name_the_models_keys_and_every_gate():
    def manifest(gates, *changes):
        config = {"format_version": 5, **load_config("archer", changes).model_dump(mode="json")}
        return {"config": config, "gates": [{"name": k, "value": v} for k, v in gates.items()]}

    earlier = manifest({"convergence": 1.0, "twin_pushes": 0.9})
    later = manifest({"convergence": 0.995}, "twin.torque_limit_nm=1.2", "train.seed=4")
    for each, term in (earlier, 1.0), (later, 1.25):
        each["config"]["hopper"]["map"]["terms"] = [[term, 2.0]]
    lines = [line.split() for line in changes_text(changes_between(earlier, later)).splitlines()]
    assert [" ".join(line) for line in lines] == [
        "in the model was now",
        "hopper.map.terms 2 numbers changed by up to 0.25",
        "twin.torque_limit_nm 1 1.2",
        "",
        "gate old policy, old robot new policy, new robot",
        "convergence 1 0.995",
        "twin_pushes 0.9 -",
    ]


@pytest.mark.long
def test_a_released_run_is_retrained_for_another_model_and_left_as_it_was(released):
    before, folder = files_of(released), released.parent
    sets = "train.steps=2000", "train.cycle_steps=20", "system.options.max_force_n=12"
    flags = "--run-dir", "new", "--no-promote", *(w for each in sets for w in ("--set", each))
    done = zdp("train", "--from", "old", *flags, "--json", cwd=folder)
    result = json.loads(done.stdout)
    assert 40 <= result["step"] < 2000 and "has stopped falling" in done.stderr
    changed = {"key": "system.options.max_force_n", "was": None, "now": 12}
    assert result["changes"] == {"model": [changed], "gates": []}
    assert files_of(released) == before
    assert "/40 " in done.stderr and "/2000" not in done.stderr, "it counts toward its real end"
    parent = {
        "location": str(released),
        "policy_sha256": load_bundle("old/bundle").sha256,
        "step": 3,
    }
    assert load_bundle("new/bundle").manifest["origin"]["parent"] == parent

    with RunFolder.read_only(folder / "new") as run:
        network = problem_of_run(run).network
        first = load_checkpoint(run, network, 0)[0]
    z = np.array([[0.05, -0.01], [-0.02, 0.03]], np.float32)
    np.testing.assert_allclose(
        network.apply(first, z), load_bundle("old/bundle").policy(z), atol=1e-5
    )


def begun(plan):
    """As a retraining that is killed before its first checkpoint leaves its folder."""
    with RunFolder.for_training(plan.location, plan.tables()) as run:
        keep_origin(run.path, plan.origin, plan.start)
    return plan


@pytest.mark.parametrize("run_dir", [None, "new"])
def test_a_retraining_resumes_although_its_parent_has_moved(released, run_dir):
    first = begun(plan_training(None, ["train.seed=3"], run_dir, from_run="old"))
    released.rename("moved")
    for parent in ("old", "moved"):
        again = plan_training(None, ["train.seed=3", "gates.samples=99"], run_dir, from_run=parent)
        assert (again.location, again.start.onnx) == (first.location, first.start.onnx)
        assert (again.config.train, again.config.gates.samples) == (first.config.train, 99)
    for overrides, parent in (["train.seed=4"], "old"), (["train.seed=3"], "elsewhere"):
        with pytest.raises(BadInputError, match="not a run folder"):
            plan_training(None, overrides, run_dir, from_run=parent)


def test_logs_are_fitted_once_and_known_by_their_content(released, monkeypatch):
    fits = []

    def fitted_to_logs(robot, logs, say):
        fits.append(logs[0].read_text())
        return config_from_dict(
            robot.config.as_tables(), [f"system.options.max_force_n={fits[-1]}"]
        )

    monkeypatch.setattr(Robot, "fitted_to_logs", fitted_to_logs)
    log = released.with_name("a.log")
    log.write_text("12")
    first = begun(plan_training(None, [], None, from_run="old", logs=["a.log"]))
    assert first.origin.logs[0].sha256 == hashlib.sha256(b"12").hexdigest()
    log.rename("b.log")
    for name in ("a.log", "b.log"):
        again = plan_training(None, [], None, from_run="old", logs=[name])
        assert (again.location, again.config) == (first.location, first.config)
    log.write_text("13")
    assert plan_training(None, [], None, from_run="old", logs=["a.log"]).location != first.location
    assert fits == ["12", "13"]


def test_a_users_file_in_the_origins_place_is_kept(released):
    mine = released.with_name("new") / "origin/policy.onnx"
    mine.parent.mkdir(parents=True)
    mine.write_text("mine")
    with pytest.raises(BadInputError, match="would be lost"):
        begun(plan_training(None, [], "new", from_run="old"))
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "message"), [("[]", "damaged"), ("{", "damaged"), ('{"format_version": 2}', "Upgrade")]
)
def test_an_origin_that_cannot_be_read_is_named(released, text, message):
    begun(plan_training(None, [], "new", from_run="old"))
    released.with_name("new").joinpath("origin/origin.json").write_text(text)
    with pytest.raises(BadInputError, match=f"origin.json.*{message}"):
        plan_training(None, [], "new", from_run="old")
