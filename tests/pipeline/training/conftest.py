from tests.robot.delivery.fixtures import bucket, s3_endpoint  # noqa: F401
