"""Files as a released zdp wrote them. They are never edited: a new format gets a new folder."""

import shutil
import tomllib
from pathlib import Path

import pytest

from pipeline.calibration import calibrated
from pipeline.config import load_config
from pipeline.gates.verdict import read_record

FORMAT_1 = Path(__file__).with_name("format_1")


def flat(tables, prefix=""):
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def test_every_key_of_a_stored_config_keeps_its_value():
    stored = dict(flat(tomllib.loads((FORMAT_1 / "config.toml").read_text())))
    assert stored.pop("format_version") == 1
    loaded = dict(flat(load_config(FORMAT_1 / "config.toml").model_dump(mode="json")))
    assert {key: loaded[key] for key in stored} == stored


def test_a_stored_calibration_is_used_as_it_is(tmp_path):
    shutil.copy(FORMAT_1 / "calibration.json", tmp_path)
    # This twin cannot even be built, so the figures can only have come from the file.
    config = load_config(FORMAT_1 / "config.toml", ["twin.mjcf=missing.xml"])
    assert calibrated(config, tmp_path).hopper.model.stiffness_n_m == pytest.approx(5010)


def test_stored_gates_are_read():
    record = read_record(FORMAT_1)
    assert (record["passed"], record["promoted"]["version"]) == (True, 1)
