"""Workers run a user's model without any of its files."""

import math
import shutil
from dataclasses import replace

import pytest

import cluster
from pipeline.config import load_config
from pipeline.gates.twin import twin_gates
from pipeline.robots.archer.archer_twin import ArcherTwin
from pipeline.robots.archer.twin.laws import RoundLaw
from pipeline.training.workers import connected
from pipeline.twin import Conditions
from pipeline.twin.comparison import as_markdown, compare
from tests.pipeline.robots.archer.twin.nominal import SETTINGS, TWIN
from tests.pipeline.robots.archer.twin.own_models import edited, own, scattered

LAWS = {"round": RoundLaw}


def archer(twin):
    few = "drops=12", "pushes=3", "directions=1", "walks=1", "walk_steps=10"
    config = load_config("archer", [f"gates.twin.{each}" for each in few])
    return ArcherTwin(config.model_copy(update={"twin": twin}), SETTINGS)


def here(function, arguments):
    return list(map(function, arguments))


@pytest.mark.long
def test_ray_workers_need_no_files_on_any_ground(tmp_path):
    def on_ray(function, arguments):
        shutil.rmtree(tmp_path / "model")
        return cluster.run_tasks(function, arguments)

    def gates(twin, run):
        return twin_gates(twin, twin.config.gates, RoundLaw(), None, run)

    def records(twin, run):
        beam = replace(twin.scenario("beam", Conditions()), hops=3)
        return compare(twin, LAWS, {}, {"beam": beam}, 0, 1, run)

    with connected(None):
        for measure in (gates, records):
            far = measure(archer(scattered(tmp_path / "model")), on_ray)
            assert far == measure(archer(TWIN), here)


def test_a_comparison_asks_no_more_torque_than_the_models_motors_give(tmp_path):
    twin = archer(own(tmp_path, edited(("<motor ", '<motor ctrlrange="-1.2 1.2" '))))
    falls_at_once = {"broken": lambda: lambda z: z[:, :2] * math.nan}
    table = as_markdown(twin, compare(twin, falls_at_once, {}, {}, 1, 1, here))
    assert "Survives at 1.0 N m | Survives at 1.2 N m" in " ".join(table.split())
