import gc
import os
import signal
import sys

import pytest
from hypothesis import settings

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
os.environ.setdefault("JAX_PLATFORMS", "cpu")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "long: left out of `make test`; `make test-all` runs it")
    # A shell starts a background job with Ctrl-C ignored, which every child would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """The solver's files take longest. Started last, one would leave the other core idle."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/zdp_core/"))


def pytest_collection_finish():
    """Every library is imported by now. The collector need not walk them again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """Keys and caches stay out of the user's home. One cache serves the whole session."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ZDP_KEY_DIR", str(tmp_path_factory.mktemp("keys")))
        if "ZDP_CACHE_DIR" not in os.environ:
            base = tmp_path_factory.getbasetemp()
            shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
            patch.setenv("ZDP_CACHE_DIR", str(shared / "cache"))
        if "jax" in sys.modules:
            from cluster.compile_cache import use_compile_cache

            use_compile_cache()
        yield
