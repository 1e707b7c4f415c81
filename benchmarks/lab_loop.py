"""From a rehearsed minute to a promoted bundle, and how well its twin predicts the flown robot.

    python -m benchmarks.lab_loop runs/first FOLDER

Three robots that differ from the run's twin fly the calibration waypoints under the run's policy.
Each log then goes through `zdp train --from RUN --log FILE`. The new policy is flown on the twin
that was fitted, and on the robot itself. FOLDER keeps the logs and the runs.
"""

import argparse
from pathlib import Path

import numpy as np

import zdp
from pipeline.config import config_from_dict, load_config
from pipeline.pages.tables import text_table
from pipeline.robots.archer.config.twin import TwinConfig
from pipeline.robots.archer.twin import Trial, fly, hops_of, metrics
from pipeline.twin.scenario import survival
from robot.bundle import Bundle, load_bundle
from robot.controller import ControllerSettings
from tests.robot.runtime.rehearsed import rehearsed_log

ROBOTS = {
    "heavy": [
        "twin.body.torso_mass_kg=5.3",
        "twin.body.torso_centre_of_mass_m=[0.004, -0.004, 0]",
    ],
    "soft": [
        "twin.body.torso_mass_kg=4.2",
        "twin.body.leg_stiffness_n_m=9000",
        "twin.body.leg_force_limit_n=225",
        "twin.body.leg_preload=1.15",
        "twin.body.torso_centre_of_mass_m=[-0.006, 0.003, 0]",
    ],
    "weak": [
        "twin.body.torso_mass_kg=4.8",
        "twin.body.leg_stiffness_n_m=13500",
        "twin.body.leg_force_limit_n=285",
        "twin.body.torso_centre_of_mass_m=[0.013, 0.005, 0]",
        "twin.torque_limit_nm=0.9",
    ],
}
PUSHES = 240
HEADER = ("robot", "flown on", "flight, s", "hop height, m", "settling, s", "pushes survived")


def figures(twin: TwinConfig, bundle: Bundle) -> list[str]:
    """With sensor noise. The pushes also have the spread of robots, as in the gates."""
    settings, law = ControllerSettings.from_dict(bundle.manifest["controller"]), bundle.policy
    (in_place,) = fly(twin, settings, law, [Trial(15.0)], estimator=True, record_every=1)
    trace, hops = in_place.trace, hops_of(in_place.trace)[-10:]
    height_m = trace.position_m[trace.time_s > hops.time_s[0], 2].max() - hops.height_m.mean()
    settled = fly(twin, settings, law, metrics.from_both_starts(), estimator=True)
    trials = metrics.pushed_trials(PUSHES, seed=1, mixed=True)
    pushed = fly(twin, settings, law, trials, estimator=True, randomise=True)
    numbers = np.mean(hops.flight_s), height_m, metrics.settling_s(settled)
    return [*(f"{number:.4g}" for number in numbers), str(survival(pushed))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("run", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--robot", action="append", choices=ROBOTS, help="by default, all")
    flags, rows = parser.parse_args(), [HEADER]
    for name in flags.robot or ROBOTS:
        folder = flags.folder.absolute() / name
        logs = sorted(folder.glob("logs/*.mcap"))
        log = logs[0] if logs else rehearsed_log(folder, flags.run / "bundle", ROBOTS[name])
        places = {"run_dir": folder / "run", "registry": folder / "registry"}
        run = zdp.train(from_run=flags.run, logs=log, **places)
        bundle, value = load_bundle(folder / "run/bundle"), {g.name: g.value for g in run.gates}
        gated = f"{value['twin_settling']:.4g}", f"{100 * value['twin_pushes']:.1f} %"
        rows += [
            (name, "its gates", "", "", *gated),
            ("", "its twin", *figures(config_from_dict(bundle.manifest["config"]).twin, bundle)),
            ("", "the robot", *figures(load_config("archer", ROBOTS[name]).twin, bundle)),
        ]
    print(text_table(rows))


if __name__ == "__main__":
    main()
