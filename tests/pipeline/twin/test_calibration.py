"""The record that a run keeps of its calibration, and the cache."""

import mujoco
import pytest

from pipeline.twin.calibration import CalibrationRecord, cache_key
from robot.errors import BadInputError


class Mass(CalibrationRecord):
    kg: float

    def check(self):
        if self.kg <= 0:
            raise ValueError("no mass")


def weighing(*masses_kg):
    """Each call gives the next mass."""
    left = iter(masses_kg)
    return lambda: Mass(kg=next(left))


def test_a_run_keeps_its_first_calibration(tmp_path):
    weigh = weighing(1.0, 2.0)
    assert Mass.of_run(tmp_path) is None
    assert [Mass.kept(path, weigh).kg for path in (tmp_path, tmp_path, None)] == [1, 1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[]", "damaged"),
        ('{"format_version": 1, "kg": 1', "damaged"),
        ('{"format_version": 1}', "damaged"),
        ('{"format_version": 1, "kg": -1}', "damaged"),
        ('{"format_version": 2}', "Upgrade"),
    ],
)
def test_a_bad_record_is_refused(tmp_path, text, message):
    (tmp_path / "calibration.json").write_text(text)
    with pytest.raises(BadInputError, match=message):
        Mass.kept(tmp_path, weighing())


def test_the_cache_is_used_only_while_it_is_whole_and_under_its_own_key(tmp_path, monkeypatch):
    monkeypatch.setenv("ZDP_CACHE_DIR", str(tmp_path))
    weigh, entry = weighing(1.5, 2.5, 3.5, 4.5, 5.5), tmp_path / "calibrations/a.json"
    assert [Mass.cached("a", weigh).kg for _ in range(2)] == [1.5, 1.5]
    entry.with_stem("b").write_bytes(entry.read_bytes())
    assert Mass.cached("b", weigh).kg == 2.5
    entry.write_text(entry.read_text().replace("1.5", "1.6"))
    assert Mass.cached("a", weigh).kg == 3.5
    entry.write_bytes(entry.read_bytes()[:40])
    assert Mass.cached("a", weigh).kg == 4.5
    monkeypatch.setenv("ZDP_CACHE_DIR", str(entry))
    assert Mass.cached("a", weigh).kg == 5.5


def test_the_key_covers_the_model_the_code_the_settings_and_the_libraries(tmp_path, monkeypatch):
    def key(radius_m=0.1, code="gain = 1", setting="a"):
        xml = f'<mujoco><worldbody><geom size="{radius_m}"/></worldbody></mujoco>'
        (tmp_path / "code.py").write_text(code)
        return cache_key(mujoco.MjModel.from_xml_string(xml), [tmp_path / "code.py"], setting)

    keys = [key(), key(radius_m=0.2), key(code="gain = 2"), key(setting="b")]
    assert key() == keys[0]
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.1")
    assert len({*keys, key()}) == 5
