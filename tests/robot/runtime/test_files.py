"""The settings and the waypoints, as people save them."""

import dataclasses
import tomllib
from pathlib import Path

import pytest

import robot
from robot.errors import BadInputError
from robot.runtime.goals import Route, read_waypoints
from robot.runtime.settings import load_settings

EXAMPLE = Path(robot.__file__).with_name("robot.example.toml")
SETTINGS = """\
[board]
address = "127.0.0.2"
[mocap]
address = "127.0.0.3"
rigid_body_id = 1
up_axis = "y"
"""
WAYPOINTS = "time_s,x_m,y_m\n0,0.5,-1\n2.5,1,0.25\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file").write_bytes(text.encode(encoding))
        return tmp_path / "file"

    return save


def test_the_example_names_no_address_and_shows_every_default(saved, tmp_path):
    with pytest.raises(BadInputError, match=r"board\.address must be given"):
        load_settings(EXAMPLE)
    shown, settings = tomllib.loads(EXAMPLE.read_text()), load_settings(saved(SETTINGS))
    for name, table in vars(settings).items():
        defaults = {key.name: key.default for key in dataclasses.fields(table)}
        assert shown[name] == {k: v for k, v in defaults.items() if v is not dataclasses.MISSING}
    assert settings.flight.store == str(tmp_path / "policies")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_settings_read_the_same_from_windows(saved, encoding):
    clean = load_settings(saved(SETTINGS))
    assert load_settings(saved("# café\r\n" + SETTINGS.replace("\n", "\r\n"), encoding)) == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("127.0.0.2", "", "board.address is ''"),
        ("127.0.0.2", "0.0.0.0", "address of one host"),
        ("127.0.0.2", "255.255.255.255", "address of one host"),
        ("127.0.0.2", "127.0.0.010", "address of one host"),
        ("[mocap]", "torque_limit_nm = nan\n[mocap]", "a number from 0.01 to 10"),
        ("[mocap]", "torque_limit_nm = true\n[mocap]", "give a number"),
        ("[mocap]", "torque_limit_nm = 0,8\n[mocap]", "not valid TOML.*line 3"),
        ("[mocap]", "torque_limit = 0.8\n[mocap]", "no key 'torque_limit'.*torque_limit_nm"),
        ('"y"', '"x"', 'give "y" or "z"'),
        ('"y"', '"y"\n[flight]\nswap_in_flight = "false"', "true or false"),
        ("[board]", "format_version = 2\n[board]", "format 2, newer"),
        (
            '"y"',
            '"y"\n[gamepad]\nkill_button = 3\nfiner_button = 3',
            "finer_button and kill_button are both 3",
        ),
        ('"y"', '"y"\n[gamepad]\nfiner_button = "BTN_TL"', "and kill_button are both BTN_TL"),
        ('"y"', '"y"\n[gamepad]\nkill_button = "L1"', "some of BTN_A .*BTN_TL"),
        ('"y"', '"y"\n[gamepad]\nkill_button = ""', "a number from 0 to 255"),
        ('"y"', '"y"\n[gamepad]\nx_axis = "BTN_A"', "some of ABS_X"),
        ("[board]", "flight = 1\n[board]", "must be a table"),
    ],
)
def test_a_bad_setting_is_named(saved, old, new, message):
    with pytest.raises(BadInputError, match=message):
        load_settings(saved(SETTINGS.replace(old, new)))


@pytest.mark.parametrize(
    "text",
    [
        WAYPOINTS,
        "0 0.5 -1\n2.5   1 0.25",
        "0,\t0.5,\t-1\n2.5,\t1,\t0.25",
        "0 0,5 -1\n2,5 1 0,25",
        "Square\r\nTime (s);X [m];Y [m];\r\n\r\n0;0,5;\u22121;\r\n;;;\r\n2,5;1;0,25;\r\n",
        '"t","x","y"\n"0","0,5","-1"\n"2,5","1","0,25"\n',
        't,x,y,Remarks\n0,0.5,-1\n2.5,1,0.25,"fast; 1,5 m | 2 3"\n',
        "Name;Who;Why;t;x;y;z\nstart;A. B.;to see, 1.5 m;0;0,5;-1;\nend;;;2,5;1;0,25;3.5\n",
        ",time_s,x_m,y_m\n0,0,0.5,-1\n1,2.5,1,0.25\n",
        "# a comment\nx\ty\tt\n0.5\t-1\t0\n1\t0.25\t2.5  # the last\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_waypoints_read_the_same_however_they_were_saved(saved, text, encoding):
    assert read_waypoints(saved(text, encoding), 3.0) == Route((0, 2.5), ((0.5, -1), (1, 0.25)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,y\n", "no waypoints"),
        ("0,0,5,1\n", "line 1: .*4 numbers.*semicolons"),
        ("t,x,y,note\n0,0,5,1,a\n", "line 2: .*5 cells.*4 columns"),
        ("note,t,x,y\na,0,1\n", "line 2: column 4 is ''"),
        ("note,t,x,y\na,O,l,1\nb,2,0,0\n", "line 2: column 2 is 'O'"),
        ("t,x,y,x\n0,1,1,2\n", "neither numbers nor the header"),
        ("0.5,1\n", "line 1: .*2 numbers"),
        ("t,x_mm,y_mm\n0,1,1\n", "neither numbers nor the header"),
        ("O,l,1\n2,0,0\n", "neither numbers nor the header"),
        ("t,x,y\n#DIV/0!,1,1\n2,0,0\n", "line 2: column 1 is '#DIV/0!'"),
        ("0,1,,1\n", "line 1: column 3 is ''"),
        ("0;1,5;0\n1.000;0;0\n", "line 2: .*both points and commas"),
        ("1,0,0\n1,1,0\n", "line 2: .*must rise"),
        ("nan,0,0\n", "must rise"),
        ("0,0,0\n1,500,0\n", "line 2: .*within 3 m"),
        ("0,nan,0\n", "within 3 m"),
    ],
)
def test_a_bad_waypoint_is_named(saved, text, message):
    with pytest.raises(BadInputError, match=message):
        read_waypoints(saved(text), 3.0)
