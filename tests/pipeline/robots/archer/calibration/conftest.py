from pathlib import Path

import pytest

from pipeline.config import load_config
from pipeline.robots.archer.calibration import Calibration, from_twin
from pipeline.robots.archer.twin.model import build_model
from pipeline.robots.archer.twin.trial import Ground

STORED = Path(__file__).parents[3] / "stored/format_3/calibration.json"


class FlownError(Exception):
    pass


def put_in_the_cache(config, calibration):
    key = from_twin._cache_key(config, build_model(config.twin, Ground()))
    Calibration.cached(key, lambda: calibration)


@pytest.fixture
def grounded(monkeypatch, tmp_path_factory):
    """A cache of its own holds a calibration for the default twin, and any flight raises."""

    def flown(*_):
        raise FlownError

    monkeypatch.setenv("ZDP_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
    put_in_the_cache(load_config(), calibration := Calibration.read(STORED))
    monkeypatch.setattr(from_twin, "twin_hops", flown)
    return calibration
