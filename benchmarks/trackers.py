"""The trackers, stance options and torque limits under one law, as a Markdown table."""

import numpy as np

from pipeline.robots.archer.twin import (
    ControllerConfig,
    Hops,
    TwinConfig,
    fly,
    hops_of,
    metrics,
    trimmed_settings,
)
from pipeline.robots.archer.twin.laws import RoundLaw

DROPS = 100
CONTROLLERS = (
    ControllerConfig(),
    ControllerConfig(stance="attitude"),
    ControllerConfig(tracker="pd", stance="attitude"),
    ControllerConfig(tracker="pd", stance="spin_down"),
    ControllerConfig(tracker="pd", stance="spin_down", saturation="scaled"),
    ControllerConfig(stance="spin_down", saturation="scaled", tracker="bezier"),
)


def main() -> None:
    twin, law = TwinConfig(), RoundLaw()
    print("| Tracker | Stance | Saturation | Survives | Settles | Lean error | Torque, rms |")
    print("| --- " * 7 + "|")
    for controller in CONTROLLERS:
        settings = trimmed_settings(twin, controller)
        dropped = fly(twin, settings, law, metrics.drops(DROPS), estimator=True)
        walks = fly(twin, settings, law, metrics.settling_trials(), estimator=True)
        hops = Hops.join([hops_of(walk.trace)[1:] for walk in walks])
        error_rad = np.linalg.norm(hops.lean_rad - hops.desired_lean_rad, axis=1).mean()
        torque_nm = np.sqrt(np.mean([np.mean(walk.trace.torques_nm**2) for walk in walks]))
        print(
            f"| `{controller.tracker}` | `{controller.stance}` | `{controller.saturation}` | "
            f"{metrics.survival(dropped)} | {metrics.settling_s(walks):.2f} s | "
            f"{1000 * error_rad:.1f} mrad | {torque_nm:.2f} N m |",
            flush=True,
        )


if __name__ == "__main__":
    main()
