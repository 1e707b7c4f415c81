import shlex
import shutil

import botocore.session

from tests.robot.delivery.lab import Lab, run_pull
from tests.robot.delivery.servers import make_authority, serve


def test_http_under_a_path_with_a_space(tmp_path):
    lab = Lab(tmp_path / "our lab")
    lab.publish(1)
    with serve(tmp_path) as server:
        assert lab.pulled(registry=f"{server.url}/our lab/registry/") == 1
        assert lab.pulled(registry=f"{server.url}/our%20lab/registry") == 1


def test_https_needs_a_certificate_that_it_can_trust(lab, tmp_path):
    lab.publish(2)
    ca_file, context = make_authority(tmp_path)
    with serve(lab.served, tls=context) as server:
        assert "certificate verify failed" in lab.pull(registry=server.url).err
        assert lab.running() == 1
        assert lab.pulled("--ca-file", ca_file, registry=server.url) == 2


def test_s3_with_the_printed_command(bucket, tmp_path, monkeypatch):
    lab = Lab(tmp_path, f"{bucket}/our zdp")
    lab.publish(1)
    flags = shlex.split(lab.registry.pull_command("stable"))[2:]
    assert run_pull(*flags, "--dest", lab.dest).code == 0
    assert lab.running() == 1
    assert "NoSuchBucket" in lab.pull(registry="s3://no-such-bucket").err


def test_s3_asks_no_metadata_service_unless_told_to(lab, bucket, tmp_path, monkeypatch):
    lab.publish(2)
    client = botocore.session.get_session().create_client("s3")
    for path, data in lab.contents().items():
        key = str(path.relative_to(lab.served))
        client.put_object(Bucket=bucket[len("s3://") :], Key=key, Body=data, ACL="public-read")
    shutil.rmtree(lab.served)
    (tmp_path / "empty").mkdir()
    with serve(tmp_path / "empty") as stand_in:
        monkeypatch.setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", stand_in.url)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_EC2_METADATA_DISABLED"):
            monkeypatch.delenv(name)
        with monkeypatch.context() as patch:
            patch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", stand_in.url)
            assert lab.pulled(registry=bucket) == 2
        assert stand_in.requests == []
        monkeypatch.delenv("AWS_EC2_METADATA_DISABLED")
        lab.pull("--instance-credentials", registry=bucket)
        assert stand_in.requests
