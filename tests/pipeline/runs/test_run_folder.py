import codecs
import tomllib
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest

from pipeline.runs import lease
from pipeline.runs.checkpoints import load_checkpoint
from pipeline.runs.folder import RunFolder
from pipeline.runs.layout import check_outlives_job
from pipeline.storage import Store
from robot.errors import BadInputError, RefusedError, ZdpError
from tests.pipeline.training.toy_run import Network, bits, lines_of, toy_config, train_toy

CONFIG = {"train": toy_config().model_dump()}


@pytest.fixture
def remote(bucket, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_S", 0.1)
    return f"{bucket}/{uuid.uuid4().hex}"


def test_a_different_config_is_refused_by_key_and_changes_nothing(tmp_path):
    train_toy(tmp_path, steps=2)
    before = (tmp_path / "config.toml").read_text()
    assert tomllib.loads(before)["format_version"] == 9
    with pytest.raises(BadInputError) as raised:
        train_toy(tmp_path, steps=50, seed=7, batch_size=11)
    assert str(raised.value).splitlines()[1:-1] == [
        "  train.batch_size: 10 in the run, 11 now",
        "  train.seed: 0 in the run, 7 now",
    ]
    with pytest.raises(BadInputError, match="at step 2 already"):
        train_toy(tmp_path, steps=1)
    assert (tmp_path / "config.toml").read_text() == before

    changed = {**CONFIG, "cluster": {"workers": 9}, "gates": {"limit": 1}}
    with RunFolder.for_training(tmp_path, changed, may_differ=["gates"]) as run:
        assert run.config == changed
    with pytest.raises(BadInputError, match=r"gates_too\.limit"):
        RunFolder.for_training(tmp_path, {**changed, "gates_too": {"limit": 1}}, ["gates"])


def test_a_config_may_change_only_until_something_has_come_of_it(tmp_path):
    with RunFolder.for_training(tmp_path, {**CONFIG, "twin": {"mass_kg": 5}}):
        pass
    with RunFolder.for_training(tmp_path, {**CONFIG, "twin": {"mass_kg": 6}}) as run:
        (run.path / "calibration.json").touch()
    with pytest.raises(BadInputError, match="mass_kg: 6 in the run, 7 now"):
        RunFolder.for_training(tmp_path, {**CONFIG, "twin": {"mass_kg": 7}})


def test_a_config_saved_again_on_windows_still_resumes(tmp_path):
    train_toy(tmp_path, steps=2)
    text = (tmp_path / "config.toml").read_text().replace("\n", "\r\n")
    (tmp_path / "config.toml").write_bytes(codecs.BOM_UTF16_LE + text.encode("utf-16-le"))
    assert train_toy(tmp_path, steps=3).resumed_from == 2


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("config.toml", "[train]\nsteps = 3\n", "not a run folder"),
        ("config.toml", "format_version = 99\n", "Upgrade zdp"),
        ("metrics.jsonl", "someone else's", "neither resumed nor written over"),
    ],
)
def test_files_that_are_not_this_runs_are_not_written_over(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(BadInputError, match=message):
        RunFolder.for_training(tmp_path, CONFIG)
    assert (tmp_path / name).read_text() == text


def test_a_file_or_nothing_is_no_run_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(BadInputError, match="it is a file"):
        RunFolder.for_training(tmp_path / "file", CONFIG)
    with pytest.raises(BadInputError, match="not a run folder"):
        RunFolder.read_only(tmp_path / "nothing")
    assert not (tmp_path / "nothing").exists()


def test_any_folder_name_will_do(tmp_path):
    folder = tmp_path / "läuft [bold] 100% #1?: 'x'"
    train_toy(folder, steps=2)
    assert train_toy(folder, steps=3).resumed_from == 2


def test_a_place_that_vanishes_with_the_job_is_refused(tmp_path, monkeypatch):
    unpacked = tmp_path / "session_2026_1/runtime_resources/working_dir_files/_ray_pkg_1"
    unpacked.mkdir(parents=True)
    monkeypatch.chdir(unpacked)
    with pytest.raises(BadInputError, match=r"--run-dir runs/a .*s3://"):
        RunFolder.for_training("runs/a", CONFIG)
    with pytest.raises(BadInputError, match="--registry"):
        check_outlives_job("../registry", "--registry")
    assert not list(unpacked.iterdir())
    check_outlives_job(tmp_path / "registry", "--registry")
    check_outlives_job("s3://lab/registry", "--registry")


@pytest.mark.long
def test_a_run_resumes_from_the_bucket_alone(remote, tmp_path):
    train_toy(remote, steps=12)
    resumed = train_toy(remote)
    assert (resumed.resumed_from, bits(resumed.weights)) == (12, bits(train_toy(tmp_path).weights))
    rows = lines_of(Store(remote).read("metrics.jsonl").decode())
    assert [row["step"] for row in rows] == list(range(1, 31))
    assert len(Store(remote).list("tensorboard")) == 1
    with RunFolder.read_only(remote) as run:
        assert bits(load_checkpoint(run, Network())[0]) == bits(resumed.weights)
        (run.path / "scribble").touch()
    assert not Store(remote).exists("scribble")
    assert not run.path.exists()


def test_the_report_of_a_refused_run_reaches_the_bucket(remote):
    with pytest.raises(RefusedError), RunFolder.for_training(remote, CONFIG) as run:
        (run.path / "report.html").write_text("refused")
        raise RefusedError
    assert Store(remote).read("report.html") == b"refused"


@pytest.mark.long
def test_of_trainers_that_start_at_once_one_gets_the_run(remote):
    def attempt(_):
        try:
            return RunFolder.for_training(remote, CONFIG)
        except BadInputError as error:
            return str(error)

    with ThreadPoolExecutor(4) as threads:
        outcomes = list(threads.map(attempt, range(4)))
    (winner,) = [outcome for outcome in outcomes if isinstance(outcome, RunFolder)]
    with winner:
        outcomes.append(attempt(None))
    assert sum("another trainer" in str(outcome) for outcome in outcomes) == 4


@pytest.mark.long
def test_a_silent_trainer_loses_the_run_and_writes_no_more(remote, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_S", 3600)
    monkeypatch.setattr(lease, "EXPIRY_S", 0)
    with pytest.raises(ZdpError, match="took over"), RunFolder.for_training(remote, CONFIG) as old:
        train_toy(remote, steps=2)
        (old.path / "metrics.jsonl").write_text("stale")
    assert len(lines_of(Store(remote).read("metrics.jsonl").decode())) == 2


@pytest.mark.long
def test_a_promotion_holds_the_run_and_leaves_its_config_alone(remote, tmp_path):
    for location in (remote, tmp_path / "run"):
        with pytest.raises(BadInputError, match="not a run folder"):
            RunFolder.for_promotion(location)
        store = Store(location)
        assert store.list() == []
        train_toy(location, steps=2)
        store.write("config.toml", stored := store.read("config.toml") + b"# my remark\n")
        with RunFolder.for_promotion(location) as run:
            assert run.config["train"]["steps"] == 2
            (run.path / "gates.json").write_text("{}")
            with pytest.raises(BadInputError, match="another trainer"):
                train_toy(location)
        assert (store.read("config.toml"), store.read("gates.json")) == (stored, b"{}")


@pytest.mark.long
@pytest.mark.parametrize(("status", "lands"), [(409, False), (500, True)])
def test_the_only_trainer_carries_on_whichever_put_fails(proxy, remote, tmp_path, status, lands):
    for name in ("lease/", "config.toml", "state/_METADATA", "checkpoint.json"):
        proxy.fail(f"PUT .*{name}", status, lands=lands)
    train_toy(remote, steps=2)
    assert proxy.faults == []
    resumed, undisturbed = train_toy(remote, steps=3), train_toy(tmp_path, steps=3)
    assert (resumed.resumed_from, bits(resumed.weights)) == (2, bits(undisturbed.weights))


def test_a_lease_with_the_same_host_and_process_id_is_still_anothers(proxy, remote):
    with ExitStack() as rival:
        start = partial(RunFolder.for_training, remote, CONFIG)
        proxy.fail("PUT .*lease/", 500, then=lambda: rival.enter_context(start()))
        with pytest.raises(BadInputError, match="another trainer"):
            start()


def test_a_bucket_that_cannot_keep_a_second_trainer_out_is_refused(proxy, remote):
    proxy.ignored_headers = ["If-None-Match"]
    with pytest.raises(BadInputError, match="does not honour If-None-Match"):
        RunFolder.for_training(remote, CONFIG)
    assert Store(remote).list() == []
