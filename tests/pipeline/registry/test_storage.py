from concurrent.futures import ThreadPoolExecutor

import pytest

from pipeline.storage import StorageError, Store
from robot.errors import BadInputError


@pytest.fixture(params=["folder", "s3", "memory"])
def store(request, tmp_path):
    if request.param == "s3":
        return Store(f"{request.getfixturevalue('bucket')}/run [1]")
    return Store(tmp_path / "run [1]" if request.param == "folder" else f"memory://{tmp_path.name}")


def test_files_come_and_go(store):
    assert store.list() == [] and not store.exists("a/1")
    with pytest.raises(FileNotFoundError):
        store.read("a/1")
    for name in ("a/1", "a/b/2", "ab"):
        store.create(name, b"first")
    with pytest.raises(FileExistsError):
        store.create("a/1", b"second")
    store.write("ab", b"second")
    assert not store.swap("ab", b"first", b"third") and store.swap("a/b/2", b"first", b"third")
    assert [store.read(name) for name in store.list()] == [b"first", b"third", b"second"]
    assert store.list("a") == ["a/1", "a/b/2"] and store.exists("ab") and not store.exists("a")
    store.delete("a")
    store.delete("never there")
    assert store.list() == ["ab"]


@pytest.mark.parametrize("store", ["folder", "s3"], indirect=True)
def test_swaps_at_once_lose_no_update(store):
    def add_one(_):
        while not store.swap("n", old := store.read("n"), b"%d" % (int(old) + 1)):
            pass

    store.write("n", b"0")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(12)))
    assert store.read("n") == b"12"


def test_failures_name_their_cause(tmp_path, bucket):
    (tmp_path / "file").write_text("")
    with pytest.raises(BadInputError, match="Not a directory"):
        Store(tmp_path / "file").create("a", b"")
    with pytest.raises(BadInputError, match="cannot open"):
        Store("nosuchscheme://lab")
    with pytest.raises(StorageError, match="bucket does not exist"):
        Store(f"{bucket}-missing").write("a", b"")
