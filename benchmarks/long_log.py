"""The memory and time that `zdp report` takes for a long flight.

    python -m benchmarks.long_log FLIGHT.mcap FOLDER --minutes 60

The flight's ticks are repeated until they fill that time.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

from robot.flight_log import LogWriter, read_log

_TICKS_A_CHUNK = 1000


def write_repeated(source: Path, target: Path, minutes: float) -> None:
    log = read_log(source)
    ticks = log.ticks.copy()
    length_s = ticks["time_s"][-1] - ticks["time_s"][0] + 0.001
    with target.open("wb") as stream:
        writer = LogWriter(stream)
        for event in log.events:
            writer.add_event(event)
        while ticks["time_s"][0] < 60 * minutes:
            for i, tick in enumerate(ticks, 1):
                writer.add_tick(tick.tobytes())
                if i % _TICKS_A_CHUNK == 0:
                    writer.flush()
            ticks["time_s"] += length_s
        writer.finish()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flight", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--minutes", type=float, default=60.0)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    log = given.folder / "long.mcap"
    write_repeated(given.flight, log, given.minutes)
    started = time.monotonic()
    subprocess.run([sys.executable, "-m", "zdp", "report", log], check=True)
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    size_mb = log.stat().st_size / 1e6
    print(
        f"a log of {size_mb:.0f} MB: {time.monotonic() - started:.0f} s, {peak_mb:.0f} MB at most"
    )


if __name__ == "__main__":
    main()
