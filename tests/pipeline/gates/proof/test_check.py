"""Proving a stored certificate again: a true one passes, and one that says more does not."""

import hashlib
import json
import shutil
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

import zdp
from pipeline.gates.proof.certificate import Certificate
from pipeline.gates.proof.prover import Prover
from pipeline.runs.policy import open_policy, problem_of_policy
from tests.pipeline import commands
from tests.pipeline.gates.proof.test_under_error import prover_of, walk
from tests.pipeline.gates.proof.test_verdicts import here, law, problem_of

pytestmark = pytest.mark.long

STORED = commands.ROOT / "tests/pipeline/stored"
BUNDLE = STORED / "format_6/bundle"


@pytest.fixture(scope="module")
def walker():
    prover = prover_of(starts=zdp.Region.box(1.2, 0.4))
    found = prover.with_trials(prover.certify(here), [walk([0.1, 0.05]), walk([0.8, 0.4])])
    return prover, json.loads(json.dumps(found.as_json()))


def edited(record, changes):
    """Each change is a dotted key, and a new value or a function of the old one."""
    record = deepcopy(record)
    for dotted, change in changes.items():
        *path, last = (int(key) if key.isdigit() else key for key in dotted.split("."))
        table = record
        for key in path:
            table = table[key]
        table[last] = change(table[last]) if callable(change) else change
    return record


def times(factor):
    return lambda value: np.multiply(value, factor).tolist()


def test_a_true_certificate_is_proved_again_with_no_fit(walker, monkeypatch):
    monkeypatch.setattr("scipy.optimize.minimize", lambda *_, **__: pytest.fail("V was fitted"))
    stored = Certificate.from_json(walker[1])
    found = prover_of().check(stored, here)
    assert found and found.boxes > 0 and replace(found, boxes=stored.boxes) == stored


def test_a_certificate_that_says_less_passes(walker):
    changes = {"share": 0.5, "claim.rate": 0.99, "disturbed.ball.0.radius": times(2)}
    assert walker[0].check(Certificate.from_json(edited(walker[1], changes)), here)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"verdict": "undecided"}, "its verdict is undecided"),
        ({"policy_sha256": 64 * "0"}, "another file"),
        ({"system": "hopper"}, "another model"),
        ({"coordinates.0.unit": "km/s"}, "coordinates"),
        ({"measured_error.0.radius": 0.001}, "measured error"),
        ({"claim": None}, "malformed"),
        ({"claim.level": "high"}, "malformed"),
        ({"claim.rate": 1.0}, "rate"),
        ({"claim.rate": float("nan")}, "rate"),
        ({"disturbed.floor": 1e9}, "floor"),
        ({"claim.ball.0.radius": times(0.99)}, "ball is smaller"),
        ({"disturbed.ball.0.radius": times(0.99)}, "ball is smaller"),
        ({"claim.level": times(0.01)}, "of the trained region, and not 100 %"),
        ({"disturbed.bounds.1.radius": 0.3}, "of the trained region, and not 100 %"),
        ({"share": 1.5}, "of the trained region"),
        ({"claim.holds.0.radius": times(1.5)}, "does not hold the region"),
        ({"claim.bounds": [{"size": 2, "radius": 3.0}]}, "the model's balls"),
        ({"claim.function.powers": [1, 2, 8]}, "powers"),
        ({"claim.function.matrices": times(0)}, "V is 0 away from the goal"),
        ({"claim.function.matrices.0.0.1": 1.0}, "does not fit the model"),
        ({"claim.function.goal.0.state.0": times(1.01)}, "goal"),
        ({"disturbed.error.1.radius": 0.1}, "command"),
        ({"on_twin.reached_ball": 2}, "twin's trials"),
        ({"on_twin.interval_95.0": 0.9}, "twin's trials"),
        # Only the search can find these.
        ({"claim.rate": 0.01}, "V does not fall"),
        ({"disturbed.rate": 0.01}, "V does not fall"),
        ({"disturbed.error.0.radius": times(2)}, "do not show that the claim holds"),
        ({"claim.error.0.radius": 0.03}, "do not show that the claim holds"),
        ({"disturbed.floor": times(0.2), "disturbed.ball.0.radius": 0.05}, "do not show"),
        ({"claim.level": 1e12, "claim.bounds.0.radius": 9.0}, "beyond its bounds"),
    ],
)
def test_a_certificate_that_says_more_than_is_true_fails(walker, changes, reason):
    found = walker[0].check(Certificate.from_json(edited(walker[1], changes)), here)
    assert not found and reason in found.headline


@pytest.mark.parametrize("version", [1, 2])
def test_a_claim_need_not_have_todays_hash_of_the_model_but_must_be_true_of_it(walker, version):
    changes = {"format_version": version, "model_sha256": "0"}
    stored = Certificate.from_json(edited(walker[1], changes))
    assert walker[0].check(stored, here).model_sha256 == walker[1]["model_sha256"]
    unstable = replace(stored, policy_sha256=hashlib.sha256(law(1.02)).hexdigest())
    assert Prover(problem_of(), law(1.02)).check(unstable, here).counterexample


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (BUNDLE / "policy.onnx", {}, "holds no certificate"),
        (STORED / "format_1/run", {}, "holds no certificate"),
        (BUNDLE, {"config": "paper"}, "on its own model"),
        (BUNDLE, {"overrides": {"hopper.bounds.max_lean_rad": 1.0}}, "on its own model"),
    ],
)
def test_a_check_needs_a_certificate_and_its_own_model(policy, options, message):
    with pytest.raises(zdp.BadInputError, match=message):
        zdp.certify(policy, check=True, **options)


def edited_bundle(folder, changes):
    shutil.copytree(BUNDLE, folder)
    manifest = json.loads((BUNDLE / "manifest.json").read_text())
    manifest["certificate"] = edited(manifest["certificate"], changes)
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


def test_a_certificate_that_cannot_be_read_is_refused(tmp_path):
    with pytest.raises(zdp.RefusedError, match="damaged"):
        zdp.certify(edited_bundle(tmp_path / "bundle", {"claim.bounds": 3}), check=True)


def test_a_run_whose_two_certificates_differ_is_refused(tmp_path):
    run = shutil.copytree(STORED / "format_1/run", tmp_path / "run")
    shutil.copytree(BUNDLE, run / "bundle", dirs_exist_ok=True)
    stored = json.loads((BUNDLE / "manifest.json").read_text())["certificate"]
    gates = {"format_version": 1, "certificate": edited(stored, {"claim.rate": 0.1})}
    (run / "gates.json").write_text(json.dumps(gates))
    with pytest.raises(zdp.RefusedError, match="is not the bundle's"):
        zdp.certify(run, check=True)


def test_a_hoppers_certificate_of_format_1_passes_but_not_with_the_twins_whole_error():
    policy = open_policy(str(BUNDLE))
    record = policy.manifest["certificate"]
    prover = Prover(problem_of_policy(policy, None, []), policy.onnx)
    found = prover.check(Certificate.from_json(record), here)
    assert record["format_version"] == 1 and found
    assert (found.claim, found.disturbed) == (record["claim"], record["disturbed"])
    more = edited(record, {"disturbed.error": record["measured_error"]})
    assert (
        "do not show that the claim holds" in prover.check(Certificate.from_json(more), here).reason
    )


def test_the_command_exits_with_3_for_a_bundle_that_was_edited(tmp_path):
    bundle = edited_bundle(tmp_path / "bundle", {"disturbed.ball.0.radius": 0.15})
    text = commands.zdp("certify", bundle, "--check", cwd=tmp_path, expect=3).stdout
    assert "refuted: the certificate does not hold: its ball is smaller" in text
