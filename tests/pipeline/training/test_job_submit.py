"""The paper preset through the real `ray job submit`, on a head and two more nodes."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import jax
import psutil
import pytest

from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import read_metrics
from pipeline.storage import Store
from robot.bundle import load_bundle
from tests.cluster.nodes import RAY, REPO, LoopbackCluster, wait_until
from tests.pipeline.training.toy_run import lines_of
from zdp_core import PolicyNetwork

pytestmark = pytest.mark.long

SMALL = ["train.batch_size=100", "train.shard_size=16", "train.pretrain_steps=20"]
SMALL += ["train.checkpoint_every=50", "policy.hidden=[32, 32]", "solver.horizon=6"]
NETWORK = PolicyNetwork((1.0,) * 4, (1.0,) * 2, hidden=(32, 32))
ON_EACH_NODE = (
    "import ray; ray.init(); actor = ray.remote(num_cpus=1)(type('A', (), {'f': lambda _: 0})); "
    "both = [actor.remote(), actor.remote()]; ray.get([each.f.remote() for each in both])"
)


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with LoopbackCluster(takes_jobs=True) as nodes:
        # Every job uploads the same code, even if the checkout is edited meanwhile.
        nodes.checkout = tmp_path_factory.mktemp("checkout")
        for package in ("cluster", "pipeline", "robot", "zdp", "zdp_core"):
            shutil.copytree(REPO / package, nodes.checkout / package)
        shutil.copytree(REPO / "examples", nodes.checkout / "lab")
        path = [str(Path(sys.executable).parent), os.environ["PATH"]]
        nodes.environment["PATH"] = os.pathsep.join(path)
        for cpus in (0, 1, 1):
            nodes.add_node(cpus)
        # These nodes share one folder, so each one's first unpacking replaces a driver's files.
        warm_up = ray_job(nodes, "submit", "--working-dir", ".", "--", "python", "-c", ON_EACH_NODE)
        subprocess.run(warm_up, cwd=nodes.checkout, env=nodes.environment, check=True)
        yield nodes


def ray_job(nodes, verb, *arguments):
    return [*RAY, "job", verb, "--address", nodes.jobs_url, *arguments]


@contextmanager
def submitted(nodes, log, run_dir, steps, workers, variables=None, config="paper"):
    """The job is named after its log."""
    options = ["--working-dir", ".", "--submission-id", log.name]
    options += ["--runtime-env-json", json.dumps({"env_vars": variables or {}})]
    command = ["python", "-m", "pipeline", "train", config, "--no-promote"]
    command += ["--run-dir", str(run_dir), "--workers", str(workers)]
    command += [word for change in [*SMALL, f"train.steps={steps}"] for word in ("--set", change)]
    with log.open("w") as output:
        job = subprocess.Popen(
            ray_job(nodes, "submit", *options, "--", *command),
            cwd=nodes.checkout,
            env=nodes.environment,
            stdout=output,
            stderr=subprocess.STDOUT,
        )

    def until(condition, what):
        def holds():
            assert job.poll() is None, log.read_text()
            return condition()

        return wait_until(holds, what, timeout_s=600)

    try:
        yield SimpleNamespace(until=until, wait=lambda: job.wait(600), said=log.read_text)
    finally:
        job.kill()
        job.wait()


def outcome(location):
    with RunFolder.read_only(location) as run:
        weights, step = load_checkpoint(run, NETWORK)
        rows = lines_of((run.path / "metrics.jsonl").read_text())
    bits = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(weights))
    return SimpleNamespace(step=step, bits=bits, losses=[(r["step"], r["loss"]) for r in rows])


@pytest.fixture(scope="module")
def disturbed(nodes, tmp_path_factory):
    """An endless run, which loses one of its two nodes and is later stopped."""
    folder = tmp_path_factory.mktemp("disturbed")
    run = folder / "run"
    with submitted(nodes, folder / "disturbed", run, steps=10**6, workers=2) as job:
        job.until(lambda: [r.workers for r in read_metrics(run)[-9:]] == [2] * 9, "both work")
        nodes.nodes[2].kill()
        killed_at = len(read_metrics(run))
        job.until(lambda: len(read_metrics(run)) > max(killed_at + 100, 300), "it goes on")
        subprocess.run(ray_job(nodes, "stop", "disturbed"), env=nodes.environment, check=True)
        job.wait()
    logs = ray_job(nodes, "logs", "disturbed")
    shown = subprocess.run(logs, env=nodes.environment, capture_output=True, text=True).stdout
    said = shown.partition("Running entrypoint")[2]  # what precedes is Ray's own
    return SimpleNamespace(**vars(outcome(run)), killed_at=killed_at, said=said)


@pytest.fixture(scope="module")
def undisturbed(nodes, disturbed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    with submitted(nodes, folder / "undisturbed", folder / "run", disturbed.step, workers=1) as job:
        assert job.wait() == 0, job.said()
    onnx = (folder / "run/bundle/policy.onnx").read_bytes()
    return SimpleNamespace(**vars(outcome(folder / "run")), onnx=onnx)


def test_losing_a_node_changes_no_bit_of_the_weights(disturbed, undisturbed):
    assert undisturbed.step == disturbed.step > disturbed.killed_at
    assert disturbed.bits == undisturbed.bits
    assert disturbed.losses[: disturbed.step] == undisturbed.losses
    assert undisturbed.losses[-1][1] < undisturbed.losses[0][1]


def test_a_stopped_job_leaves_a_plain_log_that_says_how_to_go_on(disturbed):
    assert "samples/s" in disturbed.said
    assert "error: stopped by SIGTERM" in disturbed.said
    assert "Traceback" not in disturbed.said
    assert "\x1b" not in disturbed.said


def test_the_log_says_what_a_worker_runs_on_before_the_first_step(disturbed):
    before = disturbed.said.partition("\nstep ")[0]
    assert re.search(r"worker \d runs on the CPU of ", before)


def test_a_killed_driver_resumes_from_s3_to_the_same_bits(nodes, undisturbed, bucket, tmp_path):
    run = f"{bucket}/run"
    aws = {name: value for name, value in os.environ.items() if name.startswith(("AWS_", "BOTO_"))}
    command = {"run_dir": run, "steps": undisturbed.step, "workers": 1, "variables": aws}
    with submitted(nodes, tmp_path / "killed", **command) as job:
        store = Store(run)
        job.until(lambda: store.exists("checkpoints/0000050/checkpoint.json"), "it has saved")
        for process in nodes.nodes[0].processes():
            with suppress(psutil.NoSuchProcess):
                if process.cmdline()[1:4] == ["-m", "pipeline", "train"]:
                    process.kill()
        assert job.wait() != 0
    assert outcome(run).step < undisturbed.step

    with submitted(nodes, tmp_path / "resumed", **command) as job:
        assert job.wait() == 0, job.said()
    assert "resuming from step" in job.said()
    resumed = outcome(run)
    assert (resumed.bits, resumed.losses) == (undisturbed.bits, undisturbed.losses)
    assert store.read("bundle/policy.onnx") == undisturbed.onnx


def test_a_users_system_in_the_uploaded_folder_reaches_another_node(nodes, tmp_path):
    run, config = tmp_path / "run", "lab/ball_and_beam.toml"
    with submitted(nodes, tmp_path / "own", run, steps=100, workers=1, config=config) as job:
        assert job.wait() == 0, job.said()
    assert load_bundle(run / "bundle").manifest["system"] == "ball_and_beam"
    losses = [row.loss for row in read_metrics(run)]
    assert len(losses) == 100 and losses[-1] < losses[0] / 2


def test_a_run_folder_that_would_vanish_is_refused_with_the_fix(nodes, tmp_path):
    with submitted(nodes, tmp_path / "vanishing", "runs/first", steps=1, workers=1) as job:
        assert job.wait() != 0
    assert "which Ray deletes. Give --run-dir a URL" in job.said()


def test_the_cluster_turns_away_a_wrong_token(nodes):
    stranger = {**nodes.environment, "RAY_AUTH_TOKEN": "wrong"}
    listed = subprocess.run(ray_job(nodes, "list"), env=stranger, capture_output=True, text=True)
    assert listed.returncode != 0
    assert "token" in (listed.stdout + listed.stderr).lower()
