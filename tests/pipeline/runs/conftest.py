from tests.robot.delivery.fixtures import bucket, proxy, s3_endpoint  # noqa: F401
