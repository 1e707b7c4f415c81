import fcntl

import pytest

from pipeline.runs.lease import FolderLock
from robot.errors import BadInputError


def test_a_trainer_and_any_other_holder_of_the_flock_exclude_each_other(tmp_path):
    """Earlier releases take the same lock through the filelock library."""
    lock = FolderLock(tmp_path)
    with open(tmp_path / ".lock", "rb") as other:
        with pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        lock.release()
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(BadInputError, match="another trainer"):
            FolderLock(tmp_path)


def test_a_link_in_place_of_the_lock_is_not_followed(tmp_path):
    (tmp_path / ".lock").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(OSError, match="symbolic link"):
        FolderLock(tmp_path)
    assert not (tmp_path / "elsewhere").exists()
