"""What notebook_session.py saw. Its folder holds a robot.py, and its JAX is in double precision."""

import json
import re
import shutil

import pytest

from tests.zdp.programs import ROOT, python

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    lab = tmp_path_factory.mktemp("session") / "lab"
    lab.mkdir()
    shutil.copy(ROOT / "examples/stepper.py", lab / "robot.py")
    config = (ROOT / "examples/stepper.toml").read_text()
    (lab / "stepper.toml").write_text(config.replace("stepper.py", "robot.py"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # the user's Ray is on loopback
        patch.delenv("ORT_DISABLE_TELEMETRY")
        said = python("-m", "tests.zdp.notebook_session", lab, cwd=lab.parent).stdout
    return json.loads(said.splitlines()[-1])


def test_an_interrupt_saves_and_another_thread_resumes(seen):
    saved = int(re.search(r"Step (\d+) is saved", seen["interrupt"])[1])
    assert saved > 0 and seen["steps_done"] - saved in (0, 1)
    assert seen["steps"] == list(range(1, seen["steps_done"] + 201))


def test_the_process_is_left_as_it_was(seen):
    assert seen["changed"] == []
    assert seen["left_running"] == []


def test_the_users_ray_is_used_and_left_running(seen):
    assert seen["kept"] == "the user's"
    assert "call ray.shutdown() first" in seen["other_address"]


def test_a_system_may_be_defined_in_the_session_itself(seen):
    assert seen["own_class"] == "cart"


def test_a_file_that_the_users_workers_would_import_is_named(seen):
    assert re.search(r"on Ray's workers, .*lab/robot.py hides the package 'robot'", seen["hidden"])


def test_a_refusal_is_raised_and_its_run_can_be_evaluated_and_promoted(seen):
    assert seen["refused"].splitlines() == [
        "refused by twin_wander. The registry is unchanged.",
        "The policy holds on its model but not on the twin: compare the two.",
    ]
    assert not seen["registry_after_refusal"]
    assert [g["name"] for g in seen["evaluated"]["gates"] if not g["passed"]] == ["twin_wander"]
    assert seen["promoted"]["version"] == 1
