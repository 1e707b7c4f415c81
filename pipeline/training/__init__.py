"""Training: the learner, its workers and its run folder.

Names are imported on first use, so that checking a config loads neither JAX nor Ray.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pipeline.training.config import ClusterConfig, TrainConfig
from pipeline.training.lasting_paths import check_outlives_job
from pipeline.training.stopping import stop_on_signals

if TYPE_CHECKING:
    from pipeline.training.learner import Trained, load_weights, train
    from pipeline.training.run_folder import RunFolder
    from pipeline.training.workers import start_workers

__all__ = [
    "ClusterConfig",
    "RunFolder",
    "TrainConfig",
    "Trained",
    "check_outlives_job",
    "load_weights",
    "start_workers",
    "stop_on_signals",
    "train",
]

_MODULE_OF = {
    "RunFolder": "run_folder",
    "Trained": "learner",
    "load_weights": "learner",
    "start_workers": "workers",
    "train": "learner",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
