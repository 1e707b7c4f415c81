import json
import shlex
from importlib.resources import files

import jsonschema
import yaml
from ray.runtime_env import RuntimeEnv

from pipeline.config import load_config


def read(name):
    return yaml.safe_load((files("cluster") / name).read_text())


def test_the_autoscaler_file_fits_rays_own_schema():
    config = read("autoscaler.yaml")
    jsonschema.validate(
        config, json.loads((files("ray.autoscaler") / "ray-schema.json").read_text())
    )
    kinds = config["available_node_types"]
    assert config["head_node_type"] in kinds
    assert sum(kind.get("max_workers", 0) for kind in kinds.values()) <= config["max_workers"]


def test_ray_accepts_the_runtime_environment():
    assert RuntimeEnv(**read("runtime-env.yaml")).has_pip()


def test_the_ray_job_trains_a_valid_config_with_a_shard_for_each_worker():
    words = shlex.split(read("rayjob.yaml")["spec"]["entrypoint"])
    assert words[:4] == ["python", "-m", "pipeline", "train"]
    config = load_config(words[4], [words[i + 1] for i, w in enumerate(words) if w == "--set"])
    workers = int(words[words.index("--workers") + 1])
    assert config.train.batch_size >= workers * config.train.shard_size
