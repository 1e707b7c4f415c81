"""The presets' problems, built once: JAX compiles a function anew for each system object."""

import functools

from pipeline.config import load_config
from pipeline.config.formats import FORMAT_VERSION
from pipeline.export import export_policy
from pipeline.robots.problem import build_problem
from pipeline.training.optimiser import first_state, make_update, named
from robot.policy import OnnxPolicy
from zdp_core import pretrain


@functools.cache
def problem(preset, *overrides, version=FORMAT_VERSION):
    """The archer preset comes with its stored hop model, so that no test waits for the twin."""
    changes = [*(["hopper.model.calibrate=false"] if preset == "archer" else []), *overrides]
    return build_problem(load_config(preset, changes, version))


def learned_law(case, steps=400):
    """A short training in this process, with no Ray, files or gates."""
    train = case.config.train.model_copy(update={"decay_steps": steps})
    first = pretrain(case.system, case.network, train.seed, 200)
    state, update, shard = first_state(first), make_update(train), case.gradient_task.compile()
    while state.step < steps:
        sums = shard(state.weights, state.step + 1, 0, train.shard_size)
        state = update(state, sums.gradient, int(sums.status_counts[0]))[0]
    return OnnxPolicy(export_policy(case, named(state.weights, first)))
