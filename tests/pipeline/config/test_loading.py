from dataclasses import asdict

import pytest
import tomli_w

from pipeline.config import BaseConfig, Config, config_from_dict, load_config
from pipeline.config.loading import preset_names
from pipeline.config.tables import flattened
from robot.errors import BadInputError
from zdp_core import SolverOptions

FILE = 'preset = "paper"\n\n# größer\n[train]\nsteps = 7\n\n[hopper.cost]\nlean = 20\n'


def test_the_defaults_are_the_archer_preset():
    assert load_config() == load_config("archer") == Config()


@pytest.mark.parametrize("preset", preset_names())
def test_a_resolved_config_reads_back_the_same(preset, tmp_path):
    config = load_config(preset)
    path = tmp_path / "config.toml"
    path.write_text(tomli_w.dumps({"format_version": 1, **config.as_tables()}))
    assert load_config(path) == config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_lies_on_its_preset_and_set_on_the_file(tmp_path, encoding, newline):
    path = tmp_path / "mine.toml"
    path.write_bytes(FILE.replace("\n", newline).encode(encoding))
    config = load_config(path, ["train.steps=9", "solver.gradient=exact", "policy.hidden=[8, 4]"])
    assert (config.hopper.cost.lean, config.hopper.model.stiffness_n_m) == (20, 11732)
    assert (config.train.steps, config.solver.gradient) == (9, "exact")
    assert config.policy.hidden == (8, 4)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.step=3", "Did you mean train.steps?"),
        ("trian.seed=3", "Did you mean train.seed?"),
        ("batch_size=3", "Did you mean train.batch_size?"),
        ("train.horizon=3", "Did you mean solver.horizon?"),
        ("train.steps", "key=value"),
        ("train=3", "this is a table"),
        ("train.batch_size=0", "train.batch_size = 0"),
        ("train.steps=true", "train.steps = True"),
        ("train.learning_rate=nan", "train.learning_rate"),
        ("train.learning_rate=0,001", "train.learning_rate = '0,001'"),
        ("solver.gradient=fast", "'exact' or 'feedback'"),
        ("solver.horizon=100000", "less than or equal to 1000"),
        ("hopper.model.stiffness_n_m=6000", "calibration would overwrite stiffness_n_m"),
        ("hopper.region.velocity_m_s=5", "beyond table.max_speed_m_s"),
        ("system.source=cartpole", "module:Class"),
        ("format_version=99", "format_version 99"),
    ],
)
def test_a_bad_value_is_named(override, message):
    with pytest.raises(BadInputError) as error:
        load_config("archer", [override])
    assert message in str(error.value)


def test_a_shard_too_large_for_memory_is_refused():
    with pytest.raises(BadInputError, match="smaller shards"):
        config_from_dict({"train": {"shard_size": 65536}, "solver": {"horizon": 100}})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'preset = "papre"', "Did you mean paper?"),
        (b"", "sets nothing"),
        ("[train]\nsteps =\u00a01".encode(), r"'steps =\xa01'"),
        (b"[train\nsteps = 1", "line 1"),
        (b"[train]\n# gr\xf6\xdfer", "line 2"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(BadInputError) as error:
        load_config(tmp_path / "bad.toml")
    assert message in str(error.value)


def test_a_source_that_is_nothing_is_explained():
    with pytest.raises(BadInputError, match="Did you mean archer"):
        load_config("archr")
    with pytest.raises(BadInputError, match=r"cannot read missing\.toml"):
        load_config("missing.toml")


def test_a_path_in_a_file_means_the_file_beside_it(tmp_path):
    (tmp_path / "robot.xml").touch()
    (tmp_path / "mine.toml").write_text('[twin]\nmjcf = "robot.xml"\n')
    assert load_config(tmp_path / "mine.toml").twin.mjcf == str(tmp_path / "robot.xml")


def test_archers_solver_differs_from_the_default_one_only_in_what_makes_it_quicker():
    for_training = SolverOptions(horizon=6, gradient="feedback", lanes=16, tries=3)
    assert load_config().solver.model_dump() == asdict(for_training)


@pytest.mark.parametrize("command", [["cartpole"], ["archer", "system.source=my.py:Own"]])
def test_a_plain_system_has_no_key_of_the_hoppers(command):
    source, *overrides = command
    config = load_config(source, overrides)
    assert config.as_tables().keys() == {*BaseConfig.model_fields, "system"}
    assert config.gates.twin == BaseConfig().gates.twin
    for key in ("twin.body.torso_mass_kg", "hopper.pace", "gates.twin.push_n_s"):
        with pytest.raises(BadInputError, match=f"cannot set {key}: that is for another robot"):
            load_config(source, [*overrides, f"{key}=1.0"])
        with pytest.raises(BadInputError, match=f"cannot set {key}"):
            config_from_dict(config.as_tables(), [f"{key}=1.0"])


def test_a_file_that_sets_such_a_key_still_opens_with_a_warning(tmp_path, capsys):
    (tmp_path / "mine.toml").write_text('preset = "cartpole"\n[twin]\ntorque_limit_nm = 2.0\n')
    assert load_config(tmp_path / "mine.toml") == load_config("cartpole")
    assert "sets twin.torque_limit_nm: that is for another robot" in capsys.readouterr().err


def test_a_program_can_still_read_the_hoppers_keys_from_a_plain_config():
    config = load_config("cartpole")
    assert config.twin == Config().twin and not config.is_hopper
    assert flattened(config.model_dump()).keys() == flattened(Config().model_dump()).keys()
    assert config_from_dict(config.model_dump(mode="json")) == config


OWN_ROBOTS = """
import zdp

class Gates(zdp.GatesConfig):
    steps: int = 60

class Config(zdp.RobotConfig):
    gates: Gates = Gates(samples=64)

class Usual(zdp.Robot):
    config_class = Config
    def system(self): ...

class Replacing(Usual):
    default_tables = {"train": {"steps": 300}}

class Extending(Usual):
    default_tables = {**zdp.Robot.default_tables, "solver": {"horizon": 3}}
"""


@pytest.mark.parametrize(
    ("name", "steps", "hidden", "is_proved", "gate_steps"),
    [
        ("Usual", 2000, 64, False, 60),
        ("Replacing", 300, 256, True, 60),
        ("Extending", 2000, 64, False, 0),
    ],
)
def test_a_robots_own_defaults_hold_beside_the_keys_that_are_set(
    tmp_path, name, steps, hidden, is_proved, gate_steps
):
    (tmp_path / "own.py").write_text(OWN_ROBOTS)
    config = config_from_dict({"robot": f"{tmp_path}/own.py:{name}", "gates": {"seed": 1}})
    assert (config.train.steps, config.policy.hidden[0]) == (steps, hidden)
    assert (config.gates.certificate.enabled, config.gates.steps) == (is_proved, gate_steps)
    assert (config.gates.samples, config.gates.seed) == (64, 1)
