import re

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer

from pipeline.robots.archer.flight_logs import read_flight, read_flight_log
from pipeline.robots.archer.twin import hops_of
from robot import flight_log
from robot.errors import BadInputError
from tests.pipeline.robots.archer.flight_logs.traces import TRIM_RAD, assert_same, part
from tests.pipeline.robots.archer.flight_logs.writers import write_lab_csv, write_mcap


@pytest.fixture
def csv(trace, tmp_path):
    return write_lab_csv(tmp_path / "log.csv", part(trace, slice(150, 200)))


def test_mcap_keeps_the_trace_and_its_trim(trace, tmp_path):
    flight = read_flight(write_mcap(tmp_path / "any name", trace, TRIM_RAD))
    assert_same(flight.trace, trace)
    assert (flight.trim_rad, flight.has_goal, flight.notes) == (TRIM_RAD, True, ())
    assert len(hops_of(flight.trace)) == len(hops_of(trace)) >= 2
    with open(tmp_path / "any name", "rb") as stream:
        assert make_reader(stream).get_summary().statistics.message_count == 2002


def test_trim_events_say_which_trim_is_in_force(trace, tmp_path):
    """The bundle's trim was never flown, and the last one was set after the flight."""
    trims = {0.0: [0.01, 0.0], 0.6005: [0.02, 0.001], 1.2005: [0.021, 0.002], 2.5: [0.0, 0.0]}
    events = [
        {"time_s": time_s, "event": "trim", "message": "", "trim_rad": trim_rad}
        for time_s, trim_rad in trims.items()
    ]
    flight = read_flight(write_mcap(tmp_path / "log.mcap", trace, TRIM_RAD, events=events))
    assert flight.trim_rad == (0.021, 0.002)
    expected = np.repeat(list(trims.values())[:3], [601, 600, 800], axis=0)
    np.testing.assert_array_equal(flight.trims_rad, expected)
    assert_same(flight.trace, trace)


def test_ticks_with_stale_poses_are_left_out(trace, tmp_path):
    tracked = (trace.time_s < 0.5) | (trace.time_s > 0.7)
    flight = read_flight(write_mcap(tmp_path / "log.mcap", trace, tracked=tracked))
    assert_same(flight.trace, part(trace, tracked))
    assert flight.trim_rad is None and "stale" in flight.notes[0]


@pytest.mark.parametrize("tail", [b"", bytes(4096), b"\xff" * 4096])
def test_mcap_cut_anywhere_gives_its_whole_chunks(trace, tmp_path, tail):
    path = write_mcap(tmp_path / "log.mcap", trace)
    data, counts = path.read_bytes(), []
    for length in np.linspace(len(data) // 3, len(data) - 1, 12).astype(int):
        path.write_bytes(data[:length] + tail)
        flight = read_flight(path)
        counts.append(len(flight.trace.time_s))
        assert_same(flight.trace, part(trace, slice(counts[-1])))
        assert "cut short" in flight.notes[0]
    assert set(counts) >= {500, 1000, 1500, 2001}


@pytest.mark.long
def test_one_flipped_bit_costs_one_chunk_at_most_and_never_goes_untold(trace, tmp_path):
    path = write_mcap(tmp_path / "log.mcap", trace)
    data = path.read_bytes()
    with open(path, "rb") as stream:
        starts = [
            each.chunk_start_offset for each in make_reader(stream).get_summary().chunk_indexes
        ]
    framing = [*range(8, starts[0], 5), *range(starts[0], starts[0] + 60, 4)]
    framing += range(starts[1], starts[1] + 60)
    counts = set()
    for place in [*framing, *range(starts[0] + 100, len(data), len(data) // 20)]:
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x40]) + data[place + 1 :])
        flight = read_flight(path)
        assert_same(flight.trace, part(trace, np.isin(trace.time_s, flight.trace.time_s)))
        counts.add(count := len(flight.trace.time_s))
        assert count == 2001 or "damaged" in flight.notes[0], place
    assert counts - {2000} == {1501, 2001}


@pytest.mark.parametrize("cut", [0, 2000])
def test_joined_logs_are_read_one_after_the_other(trace, tmp_path, cut):
    first = write_mcap(tmp_path / "first.mcap", trace, TRIM_RAD).read_bytes()
    second = write_mcap(tmp_path / "second.mcap", part(trace, slice(1200)), (0.01, 0)).read_bytes()
    (tmp_path / "both.mcap").write_bytes(first[: len(first) - cut // 10] + second)
    flight = read_flight(tmp_path / "both.mcap")
    assert_same(part(flight.trace, slice(2001)), trace)
    assert_same(part(flight.trace, slice(2001, None)), part(trace, slice(1200)), but=["time_s"])
    assert np.diff(flight.trace.time_s).min() > 0 and "2 logs" in " ".join(flight.notes)
    assert flight.trims_rad[[2000, 2001]].tolist() == [list(TRIM_RAD), [0.01, 0]]
    assert len(hops_of(flight.trace)) == 3 + 2, "no hop spans the two"


def test_newer_foreign_and_empty_mcap_files_are_refused(trace, tmp_path, monkeypatch):
    path = tmp_path / "log.mcap"
    with pytest.raises(BadInputError, match="never armed"):
        read_flight(write_mcap(path, part(trace, slice(0))))
    with monkeypatch.context() as patch:
        patch.setattr(flight_log, "FORMAT_VERSION", 2)
        write_mcap(path, trace)
    with pytest.raises(BadInputError, match="format 2, newer"):
        read_flight(path)
    other = Writer(str(path))
    other.start()
    other.finish()
    with pytest.raises(BadInputError, match="not a flight log"):
        read_flight(path)


def separated(text, separator, decimal="."):
    return re.sub(", ?", separator, text).replace(".", decimal)


SAVED_AS = {
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "decimal commas": lambda text: separated(text, ";", ",").encode(),
    "tabs": lambda text: separated(text, "\t", ",").encode(),
    "spaces": lambda text: separated(text, "  ").encode(),
    "quoted": lambda text: re.sub("(?m)^(.+)$", r'"\1"', separated(text, '","', ",")).encode(),
    "quoted with spaces": lambda text: re.sub("[^,\n]+", r'"\g<0>"', text).encode(),
    "one cell a line": lambda text: re.sub("(?m)^(.+)$", r'"\1"', text).encode(),
    "blank rows": lambda text: text.replace("\n", ",,\n\n,,,\n").encode(),
    "title": lambda text: f"sep=,\nFlight 3, Tuesday\n{text}".encode(),
    "no header": lambda text: text.partition("\n")[2].encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "zeros after a crash": lambda text: text.encode() + bytes(100),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_a_csv_reads_the_same_however_it_was_saved(csv, how):
    clean = read_flight_log(csv)
    csv.write_bytes(SAVED_AS[how](csv.read_text()))
    assert_same(read_flight_log(csv), clean)


def test_a_last_line_cut_anywhere_is_left_out(csv):
    clean, text = read_flight_log(csv), csv.read_text().rstrip()
    for length in range(text.rindex("\n") + 2, text.rindex(",") + 1, 3):
        csv.write_text(text[:length])
        flight = read_flight(csv)
        assert_same(flight.trace, part(clean, slice(-1)))
        assert "Line 51 is cut short" in flight.notes[0]


def test_rows_with_nan_or_a_repeated_time_are_left_out_and_counted(csv):
    clean, lines = read_flight_log(csv), csv.read_text().splitlines()
    lines[1] = lines[1].replace("7.5", "-nan")
    csv.write_text("\n".join([*lines[:10], *lines[9:]]))
    flight = read_flight(csv)
    assert_same(flight.trace, part(clean, slice(1, None)))
    assert "line 2" in flight.notes[0] and "repeating" in flight.notes[1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: [], "is empty"),
        (lambda lines: lines[:1], "under two rows"),
        (lambda lines: [line.replace(".", ",") for line in lines], "line 2: .* decimal marks"),
        (lambda lines: [*lines[:5], lines[5][:40], *lines[6:]], "line 6: .* not 36"),
        (lambda lines: [*lines[:5], lines[5].replace("7.5", "x"), *lines[6:]], "column 11 is 'x'"),
        (lambda lines: [*lines, *lines[1:]], "line 52: time goes back"),
        (lambda lines: [line.replace(".", "") for line in lines], "no unit quaternions"),
    ],
)
def test_a_csv_that_cannot_be_read_says_where_and_why(csv, spoil, message):
    csv.write_text("\n".join(spoil(csv.read_text().splitlines())))
    with pytest.raises(BadInputError, match=message):
        read_flight(csv)
