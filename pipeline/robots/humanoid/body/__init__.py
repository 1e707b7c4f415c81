"""From a user's MJCF or URDF to the one form of model that the twin and the controller read."""
