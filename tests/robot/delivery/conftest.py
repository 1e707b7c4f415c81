from tests.robot.delivery.fixtures import *  # noqa: F403
