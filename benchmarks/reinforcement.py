"""Soft actor-critic on the twin, with the policy's inputs and controller and one action a hop.

It needs `pip install stable-baselines3`. It learns on one core until its CPU time is used up, and
then prints its rows of the results.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import SAC

from benchmarks.front import HEADER, TRIALS
from pipeline.config import load_config
from pipeline.pages.tables import markdown_table
from pipeline.robots.archer.baselines import score
from pipeline.robots.archer.twin import metrics, trimmed_settings
from pipeline.robots.archer.twin.loop import HeldLean, Loop, OncePerHop
from pipeline.robots.archer.twin.plant import Plant
from pipeline.twin.comparison import TEST_SEED

CONFIG = load_config()
REACH_M = 1.5
MAX_LEAN_RAD = 0.45
FALL = -5.0
EPISODE_S = 8.0


def observed(z: np.ndarray) -> np.ndarray:
    """A far goal is brought within reach, as an exported policy does."""
    shrink = REACH_M / np.maximum(np.hypot(z[:, :1], z[:, 1:2]), REACH_M)
    return np.hstack([shrink * z[:, :2], z[:, 2:]]).astype(np.float32)


class Hopping(gymnasium.Env):
    """Drops, goals from rest and pushed trials in turn. It pays for progress and for arriving."""

    observation_space = gymnasium.spaces.Box(-5.0, 5.0, (4,))
    action_space = gymnasium.spaces.Box(-1.0, 1.0, (2,))

    def __init__(self) -> None:
        self.settings = trimmed_settings(CONFIG.twin, CONFIG.controller)
        self._episodes = 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        draw = int(self.np_random.integers(TEST_SEED + 1, 2**31))
        (drop,), (pushed,) = metrics.drops(1, draw), metrics.pushed_trials(1, draw)
        trial = (drop, replace(drop, velocity_m_s=(0.0, 0.0)), pushed)[self._episodes % 3]
        trial, self._episodes = replace(trial, duration_s=EPISODE_S), self._episodes + 1
        plant = Plant(CONFIG.twin, trial)
        self._loop = Loop([trial], [plant], self.settings, None, 1000, CONFIG.twin.learn_trim)
        self._held = HeldLean(self._ask, self._loop)
        self._leans = self._held.update()
        return observed(self._z)[0], {}

    def _ask(self, z: np.ndarray) -> np.ndarray:
        self._z, self._asked = z, True
        return np.zeros((1, 2))

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        loop, lean_rad = self._loop, tuple((MAX_LEAN_RAD * action).tolist())
        before_m, goal_m, self._asked = loop.state.position_m[:2], loop.goal_m, False
        while loop.running and not self._asked:
            loop.act(lean_rad)
            self._held.update()
        if not loop.upright[0]:
            return observed(self._z)[0], FALL, True, False, {}
        was, now = (
            np.hypot(*np.subtract(at, goal_m)) for at in (before_m, loop.state.position_m[:2])
        )
        reward = 2 * (was - now) + 0.5 * np.exp(-now / 0.1)
        # A hop that the clock cut short says nothing of the next state, so the episode ends sooner.
        ending = loop.state.time_s > EPISODE_S - 1.0
        return observed(self._z)[0], float(reward), False, ending, {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="where the agent is kept, as NAME.zip")
    parser.add_argument("--cpu-seconds", type=float, default=0, help="learn for this long first")
    flags = parser.parse_args()
    torch.set_num_threads(1)
    world = Hopping()
    if flags.cpu_seconds:
        agent = SAC("MlpPolicy", world, learning_rate=1e-3, gamma=0.95, learning_starts=500, seed=0)
        started = time.process_time()
        while (used := (time.process_time() - started) / flags.cpu_seconds) < 1:
            agent.lr_schedule = lambda _, used=used: 1e-3 * (1.02 - used)
            agent.learn(1000, reset_num_timesteps=False)
            agent.save(flags.file)
            recent = np.mean([episode["r"] for episode in agent.ep_info_buffer])
            print(f"{agent.num_timesteps} hops, return {recent:.2f}", flush=True)
    agent = SAC.load(flags.file)

    def law(z: np.ndarray) -> np.ndarray:
        return MAX_LEAN_RAD * agent.predict(observed(z), deterministic=True)[0]

    asked = {"SAC, once a hop": OncePerHop(law), "SAC, at every tick": law}
    scores = {name: score(CONFIG.twin, world.settings, TRIALS, asked[name]) for name in asked}
    print(markdown_table(HEADER, [[name, *each.cells().values()] for name, each in scores.items()]))


if __name__ == "__main__":
    main()
