"""The cartpole's region of attraction under a trained policy, beside saturated LQR's.

    python benchmarks/cartpole_attraction.py RUN/bundle

Every law runs on the nonlinear dynamics, with the same force bound, from the same states.
"""

import argparse
import dataclasses
import sys
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from pipeline.config.schema import SystemConfig
from pipeline.systems import load_system
from robot.bundle import load_bundle
from robot.errors import BadInputError, ZdpError
from zdp_core.cartpole import Cartpole
from zdp_core.stability import Law, on_manifold, run_closed_loop

SECONDS = 10.0
ARRIVED = 0.02
"""In m, rad, m/s and rad/s."""
SIDE = 41


class UnderLqr(Cartpole):
    """The same machine with no policy. The closed loop clips the force."""

    def track(self, x: Array, psi: Callable[[Array], Array]) -> Array:
        return self.first_guess(x)


def starts(system: Cartpole, policy: Law) -> dict[str, np.ndarray]:
    """Sets of states (x, angle, vx, angle rate)."""
    rng, count = np.random.default_rng(0), SIDE**2
    angle, rate = np.meshgrid(np.linspace(-1, 1, SIDE), np.linspace(-5, 5, SIDE))
    still = np.zeros(count)
    z = rng.uniform(-1, 1, (count, 2)) * system.region.half_widths
    return {
        "on the manifold": on_manifold(system, policy, z.astype(np.float32)),
        "pole knocked": np.stack([still, angle.ravel(), still, rate.ravel()], axis=1),
        "anywhere": rng.uniform(-1, 1, (count, 4)) * [3, 0.6, 3, 3],
        "distant goal": np.stack([np.linspace(0, 10, count), still, still, still], axis=1),
    }


def outcomes(system: Cartpole, law: Law, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each run arrives with the pole never below the pivot, and its cost."""
    loop = run_closed_loop(system, law, x0, round(SECONDS / system.time_step_s))
    upright = (np.abs(loop.states[..., 1]) < np.pi / 2).all(axis=0)
    return loop.covered & upright & (np.abs(loop.states[-1]) < ARRIVED).all(axis=1), loop.cost


def compare(folder: str) -> None:
    """Print a Markdown table."""
    bundle = load_bundle(folder)
    if bundle.manifest["system"] != Cartpole.name:
        raise BadInputError(f"{folder} is for {bundle.manifest['system']}, not for the cartpole")
    system = load_system(SystemConfig(**bundle.manifest["model"]))
    assert isinstance(system, Cartpole)
    sets = starts(system, bundle.policy)
    x0 = np.concatenate(list(sets.values()), dtype=np.float32)
    runs = [
        outcomes(system, bundle.policy, x0),
        outcomes(UnderLqr(**dataclasses.asdict(system)), bundle.policy, x0),
        outcomes(system, lambda z: z @ system.lqr.slope.T, x0),
    ]
    arrived, cost = np.array(runs).reshape(len(runs), 2, len(sets), -1).transpose(1, 2, 0, 3)

    print("| Starts | Policy | Saturated LQR | Untrained | Policy alone | LQR alone | Cost ratio |")
    print("| --- " * 7 + "|")
    for name, wins, costs in zip(sets, arrived.astype(bool), cost, strict=True):
        both = wins[0] & wins[1]
        cells = [f"{100 * share:.1f} %" for share in wins.mean(axis=1)]
        cells += [str((wins[0] & ~both).sum()), str((wins[1] & ~both).sum())]
        cells += [f"{costs[0, both].sum() / costs[1, both].sum():.3f}"]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bundle", help="the folder of a cartpole's bundle")
    try:
        compare(parser.parse_args().bundle)
    except ZdpError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
