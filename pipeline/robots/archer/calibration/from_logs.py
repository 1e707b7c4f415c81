"""From the files of flight logs to a config that trains on them."""

from collections.abc import Callable, Sequence
from pathlib import Path

from pipeline.robots.archer.calibration.balance import balanced
from pipeline.robots.archer.calibration.logged_hops import FEWEST_FOR_A_TRIM
from pipeline.robots.archer.calibration.record import Calibration
from pipeline.robots.archer.calibration.sources import fit_logs
from pipeline.robots.archer.config import ArcherConfig
from pipeline.robots.archer.flight_logs import read_flight


def from_logs(
    config: ArcherConfig, logs: Sequence[Path], say: Callable[[str], None]
) -> tuple[Calibration, ArcherConfig, list[str]]:
    """The fit, the config with it, and notes on what became of the trim."""
    traces = []
    for log in logs:
        say(f"Reading {log}")
        flight = read_flight(log)
        traces.append(flight.trace)
        for note in flight.notes:
            say(f"  {note}")
    calibration, trim_fitted = fit_logs(config, traces)
    if not trim_fitted:
        whose = "the twin's measured one" if config.hopper.model.calibrate else "the config's"
        kept = (
            f"The trim was not fitted: it is {whose}, and the twin is unchanged. Fitting it needs "
            f"{FEWEST_FOR_A_TRIM} steady hops from logs that give it: those of `python -m robot "
            "run`, or the lab's of 2024 or of branch TRO."
        )
        return calibration, calibration.applied_to(config), [kept]
    config, remark = balanced(calibration.applied_to(config))
    return calibration, config, [remark] if remark else []
