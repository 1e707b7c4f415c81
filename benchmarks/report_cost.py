"""CPU time of a cold calibration and of a run's report, each in the state that `zdp train` is in.

    python benchmarks/report_cost.py RUN

The job has imported JAX before it calibrates, and compiled the solver before it reports.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.config import load_config
from pipeline.gates.model import model_gates
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import problem_of_run


@contextmanager
def timed(what: str) -> Iterator[None]:
    start = time.process_time()
    yield
    print(f"{what:<28}{time.process_time() - start:6.2f} s", flush=True)


def measure(location: str) -> None:
    with timed("calibration, cold"):
        from pipeline.robots.archer.calibration import calibrated

        calibrated(load_config())
    with timed("calibration, cached"):
        calibrated(load_config())

    from pipeline.report.run_results import policy_of, results_of

    with RunFolder.read_only(location) as run:
        problem = problem_of_run(run)
        model_gates(problem, policy_of(run, problem).law, None)
        with timed("report, measuring"):
            results = results_of(run, problem)
    with timed("report, drawing"):
        from pipeline.report.run_page import run_page

        html = run_page([results])
    print(f"{'report, size':<28}{len(html) / 1e6:6.2f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", help="a run folder, which is only read")
    with tempfile.TemporaryDirectory() as empty:
        os.environ["ZDP_CACHE_DIR"] = empty
        measure(parser.parse_args().run)
