"""The functions of `import zdp`, as far as they need no Ray."""

import html
import inspect
import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import zdp
from pipeline.api.arguments import as_settings
from pipeline.config import load_config
from tests.robot.bundles import make_bundle, raibert_law
from tests.zdp.programs import ROOT, python

STORED_RUN = ROOT / "tests/pipeline/stored/format_1/run"
STEPPER = ROOT / "examples/stepper.toml"
MARKUP = "<img src=x> $a$ & b"


@pytest.fixture
def psi(tmp_path):
    return zdp.load_policy(make_bundle(tmp_path / "bundle").folder)


def test_every_name_is_there_and_importing_loads_nothing_heavy(tmp_path):
    assert all(getattr(zdp, name) for name in zdp.__all__)
    loaded = python("-c", "import sys, zdp; print(*sys.modules)", cwd=tmp_path).stdout.split()
    assert "zdp" in loaded and not {"jax", "ray", "mujoco"} & set(loaded)


@pytest.mark.parametrize("name", ["train", "evaluate", "simulate", "promote", "load_policy"])
def test_a_docstring_gives_every_argument_and_the_result(name):
    function = getattr(zdp, name)
    for word in (*inspect.signature(function).parameters, "Returns", "Raises"):
        assert f" {word}:" in function.__doc__ or f"\n{word}:" in function.__doc__


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64, np.longdouble, jnp.bfloat16])
def test_a_policy_takes_one_z_or_many_of_any_float_type(psi, kind):
    z = (np.arange(24).reshape(6, 4) / 16 - 0.75).astype(kind)
    expected = raibert_law(z)
    np.testing.assert_allclose(psi(z), expected, atol=1e-6)
    np.testing.assert_allclose(psi(z[1]), expected[1], atol=1e-6, strict=False)
    assert (psi(z[1]).shape, psi(z.reshape(2, 3, 4)).shape) == ((2,), (2, 3, 2))
    assert psi(z[:0]).shape == (0, 2)


@pytest.mark.parametrize("z", [0.5, [1, 2, 3], np.zeros((4, 2)), None, "abcd", [1j] * 4, [[1], []]])
def test_a_policy_refuses_any_other_input(psi, z):
    with pytest.raises(zdp.BadInputError, match=r"z (has the shape|must be an array)"):
        psi(z)


def test_a_run_its_bundle_its_file_and_the_results_give_one_policy(tmp_path, monkeypatch):
    shutil.copytree(STORED_RUN, tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    psi = zdp.load_policy("run")
    monkeypatch.chdir(tmp_path / "run")
    run = zdp.Run(os.fspath(psi), 3, [], "", "", None, [], None, {}, "")
    others = [run, Path(psi), "bundle", Path("bundle/policy.onnx"), pickle.loads(pickle.dumps(psi))]
    assert {zdp.load_policy(each).onnx for each in others} == {psi.onnx}
    assert run.metrics()["step"].tolist() == [1, 2, 3]


def test_overrides_mean_what_they_mean_in_python():
    overrides = {
        "train": {"steps": np.int64(7), "learning_rate": jnp.float32(0.5)},
        "policy.hidden": (np.int32(8), 4),
        "system.options": {"label": "5", "file": Path('a "b"\n'), "on": np.True_},
        "system.source": zdp.MechanicalSystem,
    }
    config = load_config("cartpole", as_settings(overrides))
    assert (config.train.steps, config.train.learning_rate) == (7, 0.5)
    assert config.policy.hidden == (8, 4)
    assert config.system.options == {"label": "5", "file": 'a "b"\n', "on": True}
    assert config.system.source == "zdp_core.mechanical:MechanicalSystem"


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("train", {"config": "cartpol"}, "Did you mean cartpole"),
        ("train", {"config": {"train.steps": 1}}, "config must be a string or a path"),
        ("train", {"overrides": "train.steps=1"}, "overrides must be a dict"),
        ("train", {"overrides": {"train.steps": None}}, "train.steps must be a number"),
        ("train", {"overrides": {"train.step": 1}}, "Did you mean train.steps"),
        ("train", {"workers": 0}, "workers must be a whole number from 1"),
        ("train", {"channel": None}, "channel must be a string"),
        ("train", {"loosen_gates": "no"}, "loosen_gates must be True or False"),
        ("train", {"address": 6379}, "address must be a string"),
        ("promote", {"run": "absent"}, "is not a run folder"),
        ("promote", {"run": "absent", "reinstate": "no"}, "reinstate must be True or False"),
        ("evaluate", {"policy": "absent"}, "is no run, bundle or ONNX file"),
        ("load_policy", {"policy": ""}, "is no run, bundle or ONNX file"),
        ("load_policy", {"policy": STEPPER}, "cannot load the policy"),
        ("simulate", {"scenario": "setpoint", "seed": -1}, "seed must be a whole number"),
        ("simulate", {"scenario": "endurance", "push": np.nan}, "push must be a number"),
        ("simulate", {"scenario": "setpoint", "animation": "a.png"}, "ending in .gif"),
        ("simulate", {"scenario": "setpoint", "law": STORED_RUN}, "has no twin"),
        ("simulate", {"scenario": "shove", "law": print, "config": STEPPER}, "return real numbers"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(name, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(zdp.BadInputError, match=message):
        getattr(zdp, name)(**arguments)
    assert os.listdir() == []


def test_a_function_of_one_z_or_of_a_batch_is_a_law():
    def step_ahead(z):
        position, velocity = z
        return 0.1 * position + 0.4 * velocity

    one = zdp.simulate("shove", step_ahead, config=STEPPER)
    batch = zdp.simulate("shove", lambda z: 0.1 * z[:, :1] + 0.4 * z[:, 1:], config=STEPPER)
    assert one.outcome.positions_m == batch.outcome.positions_m
    assert one.passed and repr(one).startswith("shove with step_ahead: passed, ends")
    assert not zdp.simulate("shove", lambda z: 0, config=STEPPER).passed


def test_a_function_moves_the_hopper_as_its_onnx_file_does(psi):
    from_file = zdp.simulate("setpoint", psi, config="archer", exact=True)
    from_function = zdp.simulate("setpoint", lambda z: raibert_law([z])[0], exact=True)
    assert from_file.law == os.fspath(psi) and from_file.passed
    assert from_function.outcome.settling_s == pytest.approx(from_file.outcome.settling_s, abs=0.05)


def test_results_show_a_users_text_as_text():
    gates = [zdp.Gate(MARKUP, 2.0, "<", 1.0, MARKUP, MARKUP)]
    run = zdp.Run(MARKUP, 1, gates, MARKUP, MARKUP, 1, [], MARKUP, {}, "")
    evaluation = zdp.Evaluation(MARKUP, gates, "")
    simulation = replace(zdp.simulate("shove", lambda z: 0, config=STEPPER), law=MARKUP)
    for result in (run, evaluation, simulation):
        shown = result._repr_html_()
        assert "<img" not in shown and MARKUP in html.unescape(shown) and "FAIL" in shown
        assert MARKUP in repr(result)
    assert not evaluation and not simulation
    assert pickle.loads(pickle.dumps(zdp.GatesRefusedError("no", run))).run == run
