"""From a signed registry to the robot's store: what `pull_latest_policy.py` is made of."""
