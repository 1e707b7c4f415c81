"""Which bundles may fly, and when a new one is taken up."""

import threading
import time

import numpy as np
import pytest

from robot.controller import ControllerSettings
from robot.errors import BadInputError, RefusedError
from robot.estimator import EstimatorSettings
from robot.runtime import bundles
from robot.runtime.loop import Runtime
from robot.runtime.settings import load_settings
from tests.robot.bundles import PASSED_GATE
from tests.robot.runtime.rig import PATIENCE_S, TRIM_RAD, gated_bundle, write_settings
from tests.robot.runtime.test_faults import failing_bundle

UNFIT = {
    "never gated": {"gates": []},
    "failed its gates: twin_far": {"gates": [{**PASSED_GATE, "name": "twin_far", "passed": False}]},
    "never flew the twin": {"gates": [PASSED_GATE]},
    "for the system 'cartpole'": {"system": "cartpole"},
    "controller settings": {"controller": None},
    "gated at 1.6 N m.*allow_less_torque": {"torque_limit_nm": 1.6},
}


@pytest.mark.parametrize("cause", UNFIT)
def test_it_does_not_start_on_an_unfit_bundle(make_rig, tmp_path, cause):
    with pytest.raises(RefusedError, match=cause):
        make_rig(bundle=gated_bundle(tmp_path / "unfit", **UNFIT[cause]))


def test_it_does_not_start_without_a_bundle(tmp_path):
    with pytest.raises(BadInputError, match="no bundle is installed"):
        Runtime(load_settings(write_settings(tmp_path)), print)


def test_the_twins_gates_can_be_waived(make_rig, tmp_path):
    bundle = gated_bundle(tmp_path / "paper", gates=[PASSED_GATE])
    assert make_rig(bundle=bundle, flight={"require_twin_gates": False}).arm().hopping()


@pytest.fixture
def loads(monkeypatch):
    """The versions loaded off the main thread. Loading waits while `.go` is clear."""
    load = bundles.load_for_flight

    class Loads(list):
        go = threading.Event()

    def spy(installed, settings):
        if threading.current_thread() is not threading.main_thread():
            versions.append(installed.version)
            assert versions.go.wait(PATIENCE_S)
        return load(installed, settings)

    versions = Loads()
    versions.go.set()
    monkeypatch.setattr(bundles, "load_for_flight", spy)
    yield versions
    versions.go.set()


def test_arming_waits_for_the_bundle_just_pulled(rig, loads):
    rig.run(0.3)
    loads.go.clear()
    rig.install(2, kp=0.08)
    assert "not yet loaded" in rig.refusal()
    loads.go.set()
    rig.until("bundle")
    assert "version 2" in rig.arm().said("armed")[0]["message"] and loads == [2]


def test_by_default_nothing_is_even_loaded_in_flight(rig, loads):
    rig.arm().install(2, kp=0.08)
    assert "once disarmed" in rig.until("bundle_waiting")["message"]
    rig.run(1.5)
    time.sleep(0.3)
    assert not loads
    rig.order("disarm")
    assert rig.until("bundle")["version"] == 2
    assert set(rig.log().ticks["version"]) == {1}


def test_a_swap_in_flight_waits_for_a_touchdown_and_the_loop_waits_for_nothing(make_rig, loads):
    rig = make_rig(flight={"swap_in_flight": True}).arm()
    loads.go.clear()
    rig.install(2, kp=0.08)
    while not loads:
        rig.run(0.1)
    rig.run(0.8)
    loads.go.set()
    rig.until("bundle")
    rig.run(1.0)
    assert rig.hopping()
    ticks = rig.log().ticks
    (last,) = np.flatnonzero(np.diff(ticks["version"]))
    assert ticks["contact"][last + 1] and not ticks["contact"][last - 100 : last + 1].any()
    assert np.diff(ticks["time_s"]).max() < 0.0015
    assert np.abs(np.diff(ticks["desired_quat_wxyz"][last : last + 2], axis=0)).max() < 0.01


@pytest.mark.parametrize("fault", ["unfit", "changed", "large"])
def test_a_bad_bundle_leaves_the_old_one_flying_and_prevents_arming(make_rig, monkeypatch, fault):
    rig = make_rig(flight={"swap_in_flight": True}).arm()
    if fault == "large":
        monkeypatch.setattr(bundles, "_LARGEST_RELOAD_BYTES", 100)
    place = rig.install(2, kp=0.08, **(UNFIT["never gated"] if fault == "unfit" else {}))
    if fault == "changed":  # nothing is loaded before the first touchdown
        (place.folder / "policy.onnx").write_bytes(b"other")
    cause = {"unfit": "never gated", "changed": "changed", "large": "too large"}[fault]
    assert cause in rig.until("bundle_refused")["message"]
    rig.run(0.7)
    assert rig.hopping() and rig.order("status")["version"] == 1
    rig.order("disarm")
    assert cause in rig.refusal()
    monkeypatch.undo()
    rig.install(3, kp=0.07)
    assert rig.until("bundle")["version"] == 3


def test_a_rollback_rescues_a_flight_whose_policy_failed(make_rig, tmp_path):
    bundle = failing_bundle(tmp_path / "failing", np.nan)
    rig = make_rig(bundle=bundle, flight={"swap_in_flight": True}).arm()
    rig.order("goal 2.5 0")
    assert rig.said("policy_failed")
    rig.install(2)
    rig.until("bundle")
    assert rig.order("status")["mode"] == "holding"
    rig.order("resume")
    rig.run(2)
    assert rig.hopping() and rig.twin.plant.state.position_m[0] > 0.2


def test_the_estimator_follows_the_bundle_that_is_swapped_in(make_rig):
    rig = make_rig(flight={"swap_in_flight": True}).arm()
    estimator = rig.runtime.supervisor.estimator
    assert estimator.settings.ground_gain > 0
    rig.install(2, controller=ControllerSettings(trim_rad=TRIM_RAD).to_dict())
    rig.until("bundle")
    rig.run(2)
    assert estimator.settings == EstimatorSettings() and estimator.tracked and rig.hopping()
