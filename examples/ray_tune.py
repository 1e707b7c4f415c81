"""Let Ray Tune choose the cartpole's learning rate, and stop the runs that fall behind.

    pip install 'ray[tune]'
    python examples/ray_tune.py [STEPS]

`on_step` is the whole connection. Any other logger fits there too, such as `wandb.log`.
"""

import sys
from pathlib import Path

from ray import tune
from ray.tune.schedulers import ASHAScheduler

import zdp

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
folder = Path("runs/tune").absolute()


def trial(overrides: dict[str, float]) -> None:
    def report(numbers: dict[str, float]) -> None:
        if numbers["step"] % 10 == 0:  # each report waits for Tune's answer
            tune.report(numbers)

    zdp.train(
        "cartpole",
        run_dir=folder / tune.get_context().get_trial_id(),
        overrides={**overrides, "train.steps": steps, "train.decay_steps": steps},
        workers=1,
        promote=False,
        on_step=report,
    )


# The trial itself mostly waits, so its one CPU is for its gradient worker.
resources = tune.PlacementGroupFactory([{}, {"CPU": 1}])
stopper = ASHAScheduler(time_attr="step", max_t=steps + 1, grace_period=steps // 4)
results = tune.Tuner(
    tune.with_resources(trial, resources),
    param_space={"train.learning_rate": tune.grid_search([1e-5, 5e-3])},
    tune_config=tune.TuneConfig(metric="loss", mode="min", scheduler=stopper),
    run_config=tune.RunConfig(storage_path=str(folder), verbose=0),
).fit()

best = results.get_best_result()
print(f"best learning rate: {best.config['train.learning_rate']:g}")
print(f"gate it with: zdp promote {folder / best.metrics['trial_id']}")
