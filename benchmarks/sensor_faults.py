"""What a fault of a sensor does to a cruising robot, flying the stand-in over UDP in lockstep.

    python -m benchmarks.sensor_faults policies/current

Each flight is on its way to a goal 5 m off. The fault begins at a random moment of a hop, and the
robot is watched for 3 s after its end. The faults' durations are evenly spaced on a log scale.
"""

import argparse
import math
import tempfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from pipeline.robots.archer.twin import Trial
from robot.bundle import Bundle, load_bundle
from robot.runtime.goals import route_to
from tests.robot.runtime import faults
from tests.robot.runtime.rig import Rig

CRUISING_AFTER_S, HOP_S, WATCHED_S = 2.5, 0.62, 3.0


def wait_for_card(rig: Rig, duration_s: float) -> None:
    rig.twin.board.wait_for_card(duration_s)
    rig.run(duration_s)


def lasting(start: Callable, *more: float) -> Callable[[Rig, float], None]:
    def fault(rig: Rig, duration_s: float) -> None:
        end = start(rig, *more)
        rig.run(duration_s)
        end()

    return fault


# Each fault, and its shortest and longest duration.
FAULTS = {
    "absent": (lasting(faults.lose_poses), 0.1, 8.0),
    "frozen": (lasting(faults.freeze_poses), 0.1, 8.0),
    "jittering": (lasting(faults.freeze_poses, 0.001), 0.1, 8.0),
    "card": (wait_for_card, 0.038, 0.095),
}


def fly(bundle: Bundle, name: str, duration_s: float, seed: int) -> tuple[float, float]:
    """The speed at the fault's start, and how far the robot went after that: inf if it fell."""
    random = np.random.default_rng(seed)
    bearing_rad, yaw_rad = random.uniform(-math.pi, math.pi, 2).tolist()
    x_m, y_m = 2.5 * math.cos(bearing_rad), 2.5 * math.sin(bearing_rad)
    start = Trial(position_m=(-x_m, -y_m), yaw_rad=yaw_rad, seed=seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Rig(Path(folder), bundle, route_to(x_m, y_m, 3.0), start)) as rig,
    ):
        rig.arm().run(CRUISING_AFTER_S + HOP_S * random.random())
        before = rig.twin.plant.state
        FAULTS[name][0](rig, duration_s)
        rig.run(WATCHED_S)
        went_m = rig.distance_m(*before.position_m[:2]) if rig.hopping() else math.inf
    return math.hypot(*before.velocity_m_s[:2]), went_m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("bundle")
    parser.add_argument("--flights", type=int, default=40, help="for each fault")
    parser.add_argument("--fault", action="append", choices=FAULTS, help="by default, all")
    parser.add_argument("--seed", type=int, default=0, help="of the first flight")
    flags = parser.parse_args()
    bundle = load_bundle(flags.bundle)
    for name in flags.fault or FAULTS:
        durations_s = np.geomspace(*FAULTS[name][1:], flags.flights)
        flights = [fly(bundle, name, each, i) for i, each in enumerate(durations_s, flags.seed)]
        speeds_m_s, went_m = np.transpose(flights)
        fell = np.isinf(went_m)
        print(
            f"{name}: fell in {fell.sum()} of {len(fell)} flights {durations_s[fell].round(3)}, "
            f"from a median {np.median(speeds_m_s):.2f} m/s; the others went on for a median "
            f"{np.median(went_m[~fell]):.2f} m, and at most {went_m[~fell].max():.2f} m",
            flush=True,
        )


if __name__ == "__main__":
    main()
