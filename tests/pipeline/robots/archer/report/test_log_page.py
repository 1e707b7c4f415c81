"""The report of a flight log, and what `zdp report` will write over."""

import json
from dataclasses import fields, replace
from unittest import mock

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pipeline.cli.report import report
from pipeline.pages import drawing
from pipeline.pages.drawing import thinned
from pipeline.pages.page import GENERATOR, document
from pipeline.robots.archer.flight_logs import Flight, read_flight, thinning
from pipeline.robots.archer.report.hop_cycle import cycle_of
from pipeline.robots.archer.report.log_page import flight_page
from pipeline.robots.archer.twin import Trace
from robot.errors import BadInputError
from tests.pipeline.commands import files_of
from tests.pipeline.report.pages import HOSTILE, Page
from tests.pipeline.robots.archer.flight_logs.writers import (
    write_lab_csv,
    write_master_csv,
    write_mcap,
    write_tro_csv,
)

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def trace():
    """Six touchdowns 0.6 s apart. Wheel 1 turns at 10 rad/s times the hop's number."""
    tick = np.arange(1800)
    hop, phase = np.divmod(tick + 200, 300)
    zeros, level = np.zeros((len(tick), 3)), np.tile([1.0, 0, 0, 0], (len(tick), 1))
    pitched = np.tile(Rotation.from_euler("y", 0.02).as_quat(scalar_first=True), (len(tick), 1))
    place = np.column_stack([tick / 1000, 0 * tick, 0.5 + 0 * tick])
    wheels, torques = np.outer(hop, [10, 0, 0]), np.outer(phase < 50, [0, -0.75, 0])
    return Trace(
        tick * 0.002, phase < 50, place, zeros, -pitched, level, zeros, wheels, torques,
        zeros[:, :2], zeros[:, 0],
    )  # fmt: skip


def test_the_average_hop_lines_up_stance_and_flight(trace):
    cycle = cycle_of(trace)
    wheels, torques, error = cycle.values
    assert cycle.stance_s == pytest.approx(0.1) and cycle.time_s[-1] == pytest.approx(0.6)
    assert wheels[0, :, 75].tolist() == [10, 20, 30, 40, 50]
    assert (torques[1][:, 2:49] == -0.75).all() and (torques[1][:, 51:] == 0).all()
    np.testing.assert_allclose(error.mean(axis=(1, 2)), [0, 0.02, 0], atol=1e-7)


@pytest.mark.parametrize("write", [write_mcap, write_lab_csv, write_master_csv, write_tro_csv])
def test_each_kind_of_log_gets_a_page(trace, write, tmp_path, capsys):
    trim = {} if write is write_tro_csv else {"trim_rad": (0.022, 0.003)}
    log = write(tmp_path / HOSTILE, trace, **trim)
    report([str(log)], as_json=True)
    result = json.loads(capsys.readouterr().out)
    flight = result["flight"]
    assert (flight["touchdowns"], flight["hop_period_s"]) == (6, 0.6)
    assert (flight["largest_torque_nm"], flight["lean_error_rad"]) == (0.75, 0.02)
    assert (flight["final_error_m"] is None) == (write is write_lab_csv)
    page = Page(log.with_name(f"{HOSTILE}.html").read_bytes())
    assert str(log) in page.text
    hidden = write in (write_master_csv, write_tro_csv)
    assert flight["trim_rad"] == (None if hidden else [0.022, 0.003])
    assert ("cannot give the trim" in page.text) == (write is write_master_csv)
    assert ("trim subtracted." if trim else "including the trim") in page.text
    assert list(page.figures) == ["Motion", "Touchdowns", *["Trim"] * (not hidden), "Over a hop"]


def test_a_learned_trim_is_drawn_and_does_not_crowd_out_the_events(trace, tmp_path):
    events = [{"time_s": 0.0, "event": "gamepad", "message": "the gamepad is lost"}]
    for step in range(300):
        trim = {"event": "trim", "message": "a new trim", "trim_rad": [step * 1e-4, 0.0]}
        events.append({"time_s": step / 100, **trim})
    flight = read_flight(write_mcap(tmp_path / "log.mcap", trace, (0.0, 0.0), events=events))
    with mock.patch.object(drawing, "embed", wraps=drawing.embed) as embed:
        page = Page(flight_page(flight, "log.mcap"))
    assert "the gamepad is lost" in page.text and "(0.0299, 0.0000) rad" in page.text
    assert "a new trim" not in page.text and "left out" not in page.text
    drawn = {call.args[1]: call.args[0].axes[0].lines[0] for call in embed.call_args_list}
    assert drawn["Trim"].get_ydata()[[0, 502, -1]] == pytest.approx([0, 0.01, 0.0299])
    # The desired attitude is level, so each commanded lean is minus the trim of its time.
    time_s, commanded = drawn["Touchdowns"].get_data()
    assert len(time_s) == 5 and commanded == pytest.approx(-0.01 * time_s, abs=1e-4)


def test_a_log_with_no_hop_shows_its_events_and_notes_as_text(trace):
    short = Trace(*(getattr(trace, field.name)[:2] for field in fields(Trace)))
    events = ({"time_s": 1.0, "event": "stop", "message": HOSTILE},)
    page = Page(flight_page(Flight(short, events=events, notes=("<b>cut</b>",)), "caf\udce9.csv"))
    assert HOSTILE in page.text and "<b>cut</b>" in page.text and "caf\\udce9.csv" in page.text
    assert "under two whole hops" in page.text


def test_no_line_is_drawn_across_a_gap():
    time_s = np.append(np.arange(9000), np.arange(20_000, 29_000)) / 1000
    shown, values = thinned(time_s, time_s[:, None])
    (gap,) = np.flatnonzero(np.isnan(values))
    assert len(shown) < 4000 and shown[gap - 1] < 9 and shown[gap + 1] >= 20


def test_only_an_earlier_report_is_written_over(trace, tmp_path):
    log = write_mcap(tmp_path / "flight.mcap", trace)
    before = log.read_bytes()
    with pytest.raises(BadInputError, match="is not a report"):
        report([str(log)], log)
    assert log.read_bytes() == before
    output = tmp_path / "page.html"
    output.write_bytes(document("Earlier", [], []))
    report([str(log)], output)
    assert "Flight flight.mcap" in Page(output.read_bytes()).text


@pytest.mark.parametrize("target", ["earlier.html", "flight.mcap", "missing.html"])
def test_a_link_is_left_alone(trace, tmp_path, target):
    log = write_mcap(tmp_path / "flight.mcap", trace)
    (tmp_path / "earlier.html").write_bytes(document("Earlier", [], []))
    link = tmp_path / "flight.mcap.html"
    link.symlink_to(target)
    before = files_of(tmp_path)
    with pytest.raises(BadInputError, match="is a link"):
        report([str(log)])
    assert link.is_symlink() and files_of(tmp_path) == before


def test_a_file_that_appears_while_the_log_is_read_is_left_alone(trace, tmp_path, monkeypatch):
    log, output = write_mcap(tmp_path / "flight.mcap", trace), tmp_path / "page.html"
    mine = f"Reports begin with {GENERATOR}"

    def read_while_the_user_saves(path, thinned):
        output.write_text(mine)
        return read_flight(path)

    monkeypatch.setattr("pipeline.robots.archer.flight_logs.read_flight", read_while_the_user_saves)
    with pytest.raises(BadInputError, match="is not a report"):
        report([str(log)], output)
    assert output.read_text() == mine


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["missing"], "no run or flight log"),
        (["."], "not a run folder"),
        (["notes.txt"], "not a flight log"),
        (["notes.txt", "."], "but not both"),
    ],
)
def test_what_is_neither_run_nor_log_is_named(tmp_path, names, message):
    (tmp_path / "notes.txt").write_text("hello\n")
    with pytest.raises(BadInputError, match=message):
        report([str(tmp_path / name) for name in names])
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("write", [write_mcap, write_lab_csv])
def test_a_long_log_is_thinned_and_keeps_its_hops_and_extremes(trace, write, tmp_path, monkeypatch):
    trace = replace(trace, torques_nm=trace.torques_nm.copy())
    trace.torques_nm[1001, 2] = 0.99
    log = write(tmp_path / "log", trace)
    monkeypatch.setattr(thinning, "_MOST_WHOLE", 500)
    whole, thin = read_flight(log).trace, read_flight(log, thinned=True).trace

    def touchdowns_s(each):
        return each.time_s[1:][np.diff(each.contact.astype(int)) > 0].tolist()

    assert len(thin.time_s) < len(whole.time_s) / 6 and touchdowns_s(thin) == touchdowns_s(whole)
    assert abs(thin.torques_nm).max() == pytest.approx(0.99)


@pytest.mark.parametrize("write", [write_mcap, write_lab_csv])
def test_a_log_with_too_many_samples_is_refused(trace, write, tmp_path, monkeypatch):
    log = write(tmp_path / "log", trace)
    monkeypatch.setattr("robot.limits.LOG_SAMPLES", 1000)
    with pytest.raises(BadInputError, match="1,000 samples"):
        read_flight(log, thinned=True)
