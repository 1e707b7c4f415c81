import errno
import json
import shutil
import struct
import subprocess
import sys

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from pydantic import ValidationError
from tensorboardX.proto.event_pb2 import Event

from cluster import Batch
from pipeline.config.training import ClusterConfig, TrainConfig
from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from pipeline.runs.metrics import read_metrics
from robot import atomic
from robot.errors import BadInputError, ZdpError
from tests.cluster.nodes import REPO
from tests.cluster.toy import ToyTask, sum_here
from tests.pipeline.training.toy_run import Network, bits, lines_of, train_toy
from zdp_core import Status


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    return folder, bits(train_toy(folder).weights)


@pytest.fixture
def finished(undisturbed, tmp_path):
    return shutil.copytree(undisturbed[0], tmp_path / "run")


def metrics_of(folder):
    return lines_of((folder / "metrics.jsonl").read_text())


def plotted_losses(folder):
    (path,) = (folder / "tensorboard").iterdir()
    data, losses = path.read_bytes(), []
    while data:
        (length,) = struct.unpack("<Q", data[:8])
        event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
        losses += [(event.step, v.simple_value) for v in event.summary.value if v.tag == "loss"]
    return losses


def test_the_steps_are_those_of_plain_optax_on_the_mean_over_solved_samples(tmp_path):
    def half_unsolved(_, sums):
        return sums._replace(status_counts=np.array([5, 5, 0, 0, 0, 0]))

    trained = train_toy(tmp_path, half_unsolved, clip_norm=15, max_unsolved_share=0.5)
    schedule = optax.cosine_decay_schedule(0.05, 100, alpha=1e-5 / 0.05)
    optimiser = optax.chain(optax.clip_by_global_norm(15), optax.adam(schedule, b2=0.95))
    flat, unravel = jax.flatten_util.ravel_pytree(Network().init(0))
    state = optimiser.init(flat)
    for step in range(1, 31):
        gradient = sum_here(ToyTask(), Batch(10, 4), np.asarray(flat), step).gradient / 5
        change, state = optimiser.update(gradient, state)
        flat = optax.apply_updates(flat, change)
    for name, expected in unravel(flat)["layer"].items():
        np.testing.assert_allclose(trained.weights["layer"][name], expected, atol=1e-5)
    rows = metrics_of(tmp_path)
    assert rows[0]["gradient_norm"] > 15 > rows[-1]["gradient_norm"]
    assert (rows[-1]["samples"], rows[-1]["unsolved_share"]) == (300, 0.5)


def test_more_steps_give_the_weights_and_metrics_of_a_longer_run(undisturbed, tmp_path):
    train_toy(tmp_path, steps=13, checkpoint_every=3)
    resumed = train_toy(tmp_path, pretrain=lambda: pytest.fail("pretrained twice"))
    assert (resumed.resumed_from, bits(resumed.weights)) == (13, undisturbed[1])
    rows = metrics_of(tmp_path)
    assert [row["loss"] for row in rows] == [row["loss"] for row in metrics_of(undisturbed[0])]
    assert [row["elapsed_s"] for row in rows] == sorted(row["elapsed_s"] for row in rows)
    assert plotted_losses(tmp_path) == [(row["step"], np.float32(row["loss"])) for row in rows]
    with RunFolder.read_only(tmp_path) as run:
        assert run.checkpoint_steps() == [0, 13, 20, 30]
        assert bits(load_checkpoint(run, Network())[0]) == undisturbed[1]
        assert bits(load_checkpoint(run, Network(), step=0)[0]) == bits(Network().init(0))


def test_a_finished_run_does_no_more_steps(undisturbed, finished):
    again = train_toy(finished, lambda *_: pytest.fail("took a step"))
    assert bits(again.weights) == undisturbed[1]
    assert metrics_of(finished) == metrics_of(undisturbed[0])


def test_orbax_alone_reads_the_named_weights(undisturbed):
    with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as orbax:
        tree = orbax.restore(undisturbed[0] / "checkpoints/0000030/state")
    assert bits(tree["weights"]) == undisturbed[1]


def largest_file(folder):
    return max((p for p in folder.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: largest_file(folder / "state").write_bytes(b"\0" * 100),
        lambda folder: shutil.rmtree(folder / "state"),
        lambda folder: (folder / "checkpoint.json").write_text('{"format_ver'),
    ],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(undisturbed, finished, damage, capsys):
    damage(finished / "checkpoints/0000030")
    with (finished / "metrics.jsonl").open("a") as lines:
        lines.write('{"step": 31, "lo')
    resumed = train_toy(finished)
    assert "warning: checkpoint 30" in capsys.readouterr().err
    assert (resumed.resumed_from, bits(resumed.weights)) == (20, undisturbed[1])
    assert [row["step"] for row in metrics_of(finished)] == list(range(1, 31))
    assert train_toy(finished).resumed_from == 30


def test_a_run_with_no_sound_checkpoint_is_left_as_it_is(undisturbed, finished):
    for folder in (finished / "checkpoints").iterdir():
        largest_file(folder / "state").unlink()
    with pytest.raises(ZdpError, match="no sound checkpoint"):
        train_toy(finished)
    assert metrics_of(finished) == metrics_of(undisturbed[0])


def test_a_newer_checkpoint_format_is_refused(finished):
    (finished / "checkpoints/0000030/checkpoint.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(BadInputError, match="Upgrade zdp"):
        train_toy(finished)


@pytest.mark.parametrize("step", [10, 30])
def test_a_save_that_fails_in_the_background_fails_the_run(
    undisturbed, tmp_path, monkeypatch, step
):
    write_file = atomic.write_file

    def fill_up(path, *arguments, **options):
        if f"{step:07d}" in path.parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_file(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "write_file", fill_up)
        with pytest.raises(ZdpError, match="No space left on device"):
            train_toy(tmp_path)
    assert bits(train_toy(tmp_path).weights) == undisturbed[1]


@pytest.mark.parametrize("poison", [np.nan, np.inf, 3e38])
def test_a_gradient_that_is_not_finite_never_reaches_the_weights(tmp_path, poison, capsys):
    def spoil(step, sums):
        if step == 11:
            sums.gradient[3] = poison
            return sums._replace(loss=np.float32("nan"))

    trained = train_toy(tmp_path, spoil, steps=11)
    assert "step 11 has no finite gradient" in capsys.readouterr().err
    with RunFolder.read_only(tmp_path) as run:
        assert bits(load_checkpoint(run, Network(), step=10)[0]) == bits(trained.weights)
    assert (metrics_of(tmp_path)[-1]["skipped"], metrics_of(tmp_path)[-1]["loss"]) == (True, None)
    assert np.isfinite(train_toy(tmp_path, steps=12).weights["layer"]["bias"]).all()


def test_gradients_that_stay_non_finite_end_the_run(tmp_path):
    with pytest.raises(ZdpError, match="not finite in the 10 steps up to step 10"):
        train_toy(tmp_path, lambda _, sums: sums._replace(gradient=sums.gradient * np.nan))


@pytest.mark.parametrize("status", [status for status in Status if status != Status.SOLVED])
def test_too_many_unsolved_samples_end_the_run_with_their_status(tmp_path, status):
    counts = np.bincount([Status.SOLVED] * 4 + [status] * 6, minlength=len(Status))
    for _ in range(2 if status == Status.STALLED else 1):  # running it again does not get past
        with pytest.raises(ZdpError, match=rf"max_unsolved_share.*\n  60.0% {status.name}$"):
            train_toy(tmp_path, lambda _, sums: sums._replace(status_counts=counts), steps=1)


def test_progress_without_a_terminal_is_plain_lines(tmp_path, capsys):
    train_toy(tmp_path)
    said = capsys.readouterr().err
    assert not set(said) & {"\x1b", "\r"}
    assert all(
        part in said.splitlines()[-1] for part in ("step 30/30", "loss", "samples/s", "left")
    )


@pytest.mark.parametrize(
    ("section", "values"),
    [
        (TrainConfig, {"batch_size": 10**9}),
        (TrainConfig, {"batch_size": 10**6, "shard_size": 1}),
        (TrainConfig, {"learning_rate": float("nan")}),
        (ClusterConfig, {"workers": 1, "gpu_workers": 2}),
    ],
)
def test_impossible_settings_are_refused(section, values):
    with pytest.raises(ValidationError, match=next(iter(values))):
        section(**values)


def test_the_config_loads_neither_jax_nor_ray_and_the_cluster_no_jax():
    program = (
        "import sys, pipeline.training; assert not {'jax', 'ray'} & set(sys.modules);"
        "import pipeline.runs.folder, pipeline.training.workers;"
        "assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=REPO).returncode == 0


def test_the_step_size_rises_over_the_first_steps(tmp_path):
    train_toy(tmp_path, steps=6, warmup_steps=4, learning_rate=0.4, decay_steps=1_000_000)
    rates = [row.learning_rate for row in read_metrics(tmp_path)]
    assert rates == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.4, 0.4])
