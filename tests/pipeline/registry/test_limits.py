"""Promoting the same weights with other gates, and the limits that a channel holds on to."""

import tomllib

import pytest
from typer.testing import CliRunner

from pipeline.cli.registry import app
from pipeline.config import load_config
from pipeline.config.messages import every_key
from pipeline.config.tables import Section
from pipeline.gates.limits import loosened
from robot.errors import RefusedError
from tests.pipeline.stored.test_stored_files import FORMAT_1
from tests.robot.bundles import PASSED_GATE
from tests.robot.delivery.lab import Lab

FLOWN = [PASSED_GATE, *({**PASSED_GATE, "name": n} for n in ("twin_survival", "certificate"))]
LAX = "gates.twin.max_survival_loss=0.5"
LOOSER_VALUES = [
    *("samples=16", "steps=400", "max_jax_error=0.1", "max_invariance_error=1"),
    *("max_unsolved_share=0.9", "convergence_tolerance=0.5", "min_convergence=0.1"),
    *("bounds_tolerance=1", "min_within_bounds=0.1", "min_value_decrease=0.1", "max_cost_ratio=9"),
    *("twin.enabled=false", "twin.drops=10", "twin.directions=1", "twin.min_survival=0.1"),
    *("twin.max_settling_s=11", "twin.max_parking_m=1", "twin.max_survival_loss=0.9"),
    *("mix_run_seed=false", "twin.randomise=false", "twin.drop_speed_m_s=0.5", "twin.pushes=0"),
    *("twin.push_n_s=1", "twin.min_push_survival=0.1"),
    *("twin.walks=0", "twin.walk_steps=10", "twin.mixed_starts=false"),
    *("certificate.enabled=false", "certificate.min_share=0.5", "certificate.max_ball=0.1"),
]


def gated(*overrides):
    return {"gates": FLOWN, "config": load_config("archer", overrides).model_dump(mode="json")}


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    lab.publish(1, **gated())
    return lab


def test_every_key_of_the_gates_has_a_direction():
    fields = every_key(type(load_config()))
    keys = {key for key, field in fields if not isinstance(field.default, Section)}
    tried = {f"gates.{each.partition('=')[0]}" for each in LOOSER_VALUES}
    neither = {"gates.seed", "gates.twin.early_stop", "gates.certificate.time_limit_s"}
    assert {key for key in keys if key.startswith("gates.")} == tried | neither


@pytest.mark.parametrize("change", LOOSER_VALUES)
def test_asking_less_is_loosening_and_asking_more_is_not(change):
    strict, lax = gated(), gated(f"gates.{change}")
    (found,) = loosened(strict, lax["config"])
    assert found["key"] == f"gates.{change.partition('=')[0]}"
    assert loosened(lax, strict["config"]) == []


def test_twin_limits_that_were_never_applied_hold_nobody():
    assert loosened({**gated(), "gates": [PASSED_GATE]}, gated(LAX)["config"]) == []


def test_a_bundle_with_no_config_does_not_slip_through(lab):
    with pytest.raises(RefusedError, match="loosen"):
        lab.publish(2)


def test_limits_are_loosened_only_on_request_and_it_shows(lab):
    before = lab.contents()
    with pytest.raises(RefusedError, match=r"max_survival_loss from 0.05 to 0.5.*--loosen-gates"):
        lab.publish(2, **gated(LAX))
    assert lab.contents() == before
    for _ in range(2):
        bundle = lab.bundle(2, **gated(LAX))
        assert lab.registry.publish(bundle, "stable", 1, loosen_gates=True).version == 2
    change = {"key": "gates.twin.max_survival_loss", "was": 0.05, "now": 0.5}
    assert lab.registry.manifest(2)["loosened"] == [change]
    lab.publish(3, **gated(LAX))
    assert lab.registry.describe()["loosened"] == [{"channel": "stable", "version": 2, **change}]
    for words in (["list"], ["show", "2"]):
        said = CliRunner().invoke(app, [*words, "--registry", lab.registry.location]).output
        assert "gates.twin.max_survival_loss from 0.05 to 0.5" in said


def test_another_channel_is_no_way_around_the_limits(lab):
    lab.publish(2, "scratch", **gated(LAX))
    point = ["point", "2", "--registry", lab.registry.location]
    assert "--loosen-gates" in str(CliRunner().invoke(app, point).exception)
    assert lab.registry.current().version == 1
    assert CliRunner().invoke(app, [*point, "--loosen-gates"]).exit_code == 0
    assert [each["version"] for each in lab.registry.describe()["loosened"]] == [2]


def test_a_version_whose_manifest_does_not_show_the_loosening_is_not_reused(lab):
    lab.publish(2, "scratch", **gated(LAX))
    release = lab.registry.publish(lab.bundle(2, **gated(LAX)), "stable", 1, loosen_gates=True)
    assert release.version == 3 and lab.registry.manifest(3)["loosened"]


def test_the_same_weights_with_other_gates_are_a_new_version_once(tmp_path):
    lab = Lab(tmp_path)
    lab.publish(1, **{**gated("gates.twin.enabled=false"), "gates": [PASSED_GATE]})
    assert lab.publish(1, **gated()).version == 2
    assert lab.registry.manifest(2)["gates"] == FLOWN
    assert lab.publish(1, **gated("gates.twin.drops=500")).version == 3
    before = lab.contents()
    # A repeat is also compared with the channel's bundle, and may measure other last digits.
    again = [{**gate, "value": 0.81} for gate in FLOWN] + [
        {**PASSED_GATE, "name": "cost_regression"}
    ]
    assert lab.publish(1, **{**gated("gates.twin.drops=500"), "gates": again}).version == 3
    assert lab.contents() == before


def test_a_channel_from_before_a_key_existed_has_the_limit_that_it_implied():
    stored = tomllib.loads((FORMAT_1 / "config.toml").read_text())
    channel = {"config": stored, "gates": [{"name": "twin_survival"}]}
    assert not loosened(channel, stored) and not loosened(channel, load_config().model_dump())
    easier = load_config("archer", ["gates.twin.drop_speed_m_s=0.5"]).model_dump()
    assert loosened(channel, easier) == [{"key": "gates.twin.drop_speed_m_s", "was": 1, "now": 0.5}]
