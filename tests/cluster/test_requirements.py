"""What pyproject.toml lets a user install."""

import tomllib
from importlib.metadata import metadata, version

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.cluster.nodes import REPO

PROJECT = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]
ALLOWED = {
    canonicalize_name(r.name): r.specifier for r in map(Requirement, PROJECT["dependencies"])
}


def test_no_aiobotocore_is_allowed_that_drops_the_condition_of_a_write():
    assert "2.18.0" not in ALLOWED["aiobotocore"]


def test_no_ray_is_allowed_beyond_the_minor_version_that_is_tested():
    tested = Version(version("ray"))
    assert f"{tested.major}.{tested.minor + 1}.0" not in ALLOWED["ray"]


def test_the_pinned_versions_are_allowed():
    lines = (REPO / "constraints.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    pinned = [(pin.name, next(iter(pin.specifier)).version) for pin in pins if pin.name in ALLOWED]
    assert {name for name, _ in pinned} == set(ALLOWED)
    assert [(name, number) for name, number in pinned if number not in ALLOWED[name]] == []


def test_the_cuda_extra_names_an_extra_that_jax_has():
    (wanted,) = map(Requirement, PROJECT["optional-dependencies"]["cuda"])
    assert wanted.extras
    assert wanted.extras <= set(metadata(wanted.name).get_all("Provides-Extra"))
