import numpy as np
import pytest

from pipeline.twin import Trial, TwinConfig, fly
from pipeline.twin.config import BodyConfig, NamesConfig
from pipeline.twin.laws import RoundLaw
from pipeline.twin.mjcf import generate_mjcf
from robot.errors import BadInputError
from tests.pipeline.twin.nominal import SETTINGS, TWIN

MJCF = generate_mjcf(TWIN)
TRIAL = Trial(0.8, (0.5, 0.0))
# Before the robot, so that every index moves; and always touching the floor.
BALL = '<body pos="3 3 0.099"><freejoint name="ball"/><geom size="0.1"/></body>'


def path_flown(twin, count=1):
    return fly(twin, SETTINGS, RoundLaw(), [TRIAL] * count)[-1].trace.position_m


def own(tmp_path, text, encoding="utf-8", **changes):
    (tmp_path / "robot.xml").write_text(text, encoding=encoding)
    return TwinConfig(mjcf=str(tmp_path / "robot.xml"), **changes)


@pytest.mark.parametrize("count", [1, 12])
def test_extra_bodies_and_other_names_change_nothing(tmp_path, count):
    text = MJCF.replace("<worldbody>", f"<worldbody>{BALL}").replace('"knee"', '"shin"')
    text = text.replace("<actuator>", '<actuator><motor joint="ball"/>')
    twin = own(tmp_path, text, names=NamesConfig(leg_joint="shin"))
    np.testing.assert_allclose(path_flown(twin, count), path_flown(TWIN), atol=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_any_unicode_encoding_will_do(tmp_path, encoding):
    np.testing.assert_array_equal(path_flown(own(tmp_path, MJCF, encoding)), path_flown(TWIN))


def test_files_are_included_from_beside_the_model(tmp_path):
    (tmp_path / "body.xml").write_text(MJCF)
    twin = own(tmp_path, '<mujoco><include file="body.xml"/></mujoco>')
    np.testing.assert_array_equal(path_flown(twin), path_flown(TWIN))


def test_a_missing_floor_is_added_and_a_finer_step_is_kept(tmp_path):
    lines = [line for line in MJCF.splitlines() if 'name="floor"' not in line]
    twin = own(tmp_path, "\n".join(lines).replace('timestep="0.001"', 'timestep="0.0005"'))
    np.testing.assert_allclose(path_flown(twin), path_flown(TWIN), atol=0.02)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"knee"', '"shin"', "no joint named 'knee'; it has root, .*shin.*twin.names"),
        ('"wheel2_actuator"', '"m2"', "no actuator named 'wheel2_actuator'"),
        ('type="slide"', 'type="hinge"', "'knee' must be of type slide"),
        ('joint="joint_wheel1"', 'joint="joint_wheel2"', "must drive joint 'joint_wheel1'"),
        ("<motor ", '<motor gear="2" ', "gear 1"),
        ("<motor ", '<motor ctrlrange="-0.5 0.5" ', "less than twin.torque_limit_nm"),
        ('"joint_wheel3" axis="0 0 1"', '"joint_wheel3" axis="0 0 -1"', "'joint_wheel3' has axis"),
        ('timestep="0.001"', 'timestep="0.002"', "must divide the 1 ms"),
        ('<geom name="foot"', '<geom class="looks"', "no geom that can touch"),
        ("</mujoco>", "", "XML"),
    ],
)
def test_a_model_that_cannot_be_driven_is_explained(tmp_path, old, new, message):
    with pytest.raises(BadInputError, match=f"robot.xml: .*{message}"):
        path_flown(own(tmp_path, MJCF.replace(old, new)))


def test_a_missing_file_and_ignored_figures_are_refused(tmp_path):
    with pytest.raises(BadInputError, match="cannot read"):
        path_flown(TwinConfig(mjcf=str(tmp_path / "absent.xml")))
    with pytest.raises(ValueError, match="no effect"):
        TwinConfig(mjcf="robot.xml", body=BodyConfig(friction=0.5))
