"""Stores and registries in a bucket that answers wrongly, or ignores conditions."""

import json

import pytest
import s3fs.utils
from typer.testing import CliRunner

from pipeline.cli.registry import app
from pipeline.registry import Registry
from pipeline.storage import StorageError, Store
from robot.errors import BadInputError
from tests.robot.delivery.lab import Lab

pytestmark = pytest.mark.long


def keys_in(bucket):
    return s3fs.S3FileSystem(skip_instance_cache=True).find(bucket)


def serial_of(lab):
    timestamp = Store(lab.registry.location).read("metadata/timestamp.json")
    return json.loads(timestamp)["signed"]["version"]


@pytest.mark.parametrize("header", ["If-None-Match", "If-Match"])
def test_a_server_that_ignores_a_condition_is_refused_before_any_change(proxy, bucket, header):
    Registry(f"{bucket}/old").create()
    before = keys_in(bucket)
    proxy.ignored_headers = [header]
    new, old = Registry(f"{bucket}/new"), Registry(f"{bucket}/old")
    for change in (new.check_can_publish, new.create, old.renew):
        with pytest.raises(BadInputError, match=f"does not honour {header}"):
            change()
    assert keys_in(bucket) == before
    assert old.current() is None  # it can still be read


@pytest.mark.parametrize("argument", ["IfNoneMatch", "IfMatch"])
def test_a_library_that_drops_a_condition_is_refused(bucket, monkeypatch, argument):
    def as_with_an_old_botocore(self, method, arguments):
        return {name: value for name, value in arguments.items() if name != argument}

    monkeypatch.setattr(s3fs.utils.ParamKwargsHelper, "filter_dict", as_with_an_old_botocore)
    with pytest.raises(BadInputError, match="aiobotocore"):
        Store(bucket).create("a", b"")
    assert keys_in(bucket) == []


def test_a_server_that_rejects_conditions_is_refused(proxy, bucket):
    proxy.fail("PUT", 501)
    with pytest.raises(BadInputError, match="does not honour If-None-Match"):
        Store(bucket).create("a", b"")


def test_a_writer_needs_no_right_to_delete(proxy, bucket):
    proxy.fail("DELETE", 403)
    Store(bucket).create("a", b"")
    assert (Store(bucket).list(), proxy.faults) == (["a"], [])


@pytest.mark.parametrize("status", [500, 409])
def test_a_put_that_lands_but_fails_is_ours(proxy, bucket, status):
    store = Store(bucket)
    proxy.fail("PUT .*/a$", status, lands=True)
    store.create("a", b"1")
    proxy.fail("PUT .*/a$", status, lands=True)
    assert store.swap("a", b"1", b"2")
    assert (store.read("a"), proxy.faults) == (b"2", [])


def test_a_swap_that_landed_is_ours_even_if_another_has_followed_it(proxy, bucket):
    ours, theirs = Store(bucket), Store(bucket)
    ours.create("a", b"1")
    proxy.fail("PUT .*/a$", 500, lands=True, then=lambda: theirs.swap("a", b"2", b"3"))
    assert ours.swap("a", b"1", b"2")
    assert ours.read("a") == b"3"


@pytest.mark.parametrize("status", [500, 409])
def test_the_same_bytes_from_another_writer_are_not_ours(proxy, bucket, status):
    ours, theirs = Store(bucket), Store(bucket)
    proxy.fail("PUT .*/a$", status, then=lambda: theirs.create("a", b"1"))
    with pytest.raises(FileExistsError):
        ours.create("a", b"1")
    proxy.fail("PUT .*/a$", status, then=lambda: theirs.swap("a", b"1", b"2"))
    assert not ours.swap("a", b"1", b"2")
    assert ours.read("a") == b"2"


def test_conflicts_without_end_are_a_failure_and_not_a_lost_race(proxy, bucket, monkeypatch):
    monkeypatch.setattr("pipeline.storage.s3._FIRST_PAUSE_S", 0)
    proxy.fail("PUT .*/a$", 409, times=100)
    with pytest.raises(StorageError, match=r"cannot write .*/a"):
        Store(bucket).create("a", b"")


@pytest.mark.parametrize(("status", "lands"), [(409, False), (500, True)])
def test_renew_signs_once_whichever_put_fails(proxy, bucket, tmp_path, status, lands):
    lab = Lab(tmp_path, f"{bucket}/zdp")
    lab.publish(1)
    before = serial_of(lab)
    for name in ("partial", "catalog", "targets", "snapshot", "timestamp"):
        proxy.fail(rf"PUT .*({name}-|{name}\.json)", status, lands=lands)
    result = CliRunner().invoke(app, ["renew", "--registry", lab.registry.location])
    assert (result.exception, serial_of(lab)) == (None, before + 1)
    assert proxy.faults == []
    assert lab.pulled() == 1
