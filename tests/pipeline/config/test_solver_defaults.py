from dataclasses import asdict

from pipeline.config.schema import SolverConfig
from zdp_core import SolverOptions


def test_the_config_differs_from_the_solver_only_in_what_makes_it_quicker():
    """A config loads without JAX, so it cannot import the defaults that the two share."""
    for_training = SolverOptions(horizon=6, gradient="feedback", lanes=16, tries=3)
    assert SolverConfig().model_dump() == asdict(for_training)
