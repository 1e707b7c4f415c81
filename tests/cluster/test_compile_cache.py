import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster.compile_cache import after_the_first, compile_cache_kept, use_compile_cache


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ZDP_CACHE_DIR", str(tmp_path))
    with compile_cache_kept():
        use_compile_cache()
        yield tmp_path


def test_later_workers_wait_for_the_first_and_not_for_each_other(cache):
    both = threading.Barrier(2)

    def later():
        with after_the_first():
            both.wait(30)

    with ThreadPoolExecutor(2) as threads:
        with after_the_first():
            others = [threads.submit(later) for _ in range(2)]
            with pytest.raises(TimeoutError):
                others[0].result(0.5)
            assert not both.n_waiting
        assert [each.result() for each in others] == [None, None]


def test_without_the_lock_the_work_is_done_and_its_own_error_is_told(cache):
    (cache / "compiling.lock").mkdir()
    with pytest.raises(OSError, match="its own"), after_the_first():
        raise OSError("its own")
