"""The full-body MuJoCo model of RABBIT, and the controller that walks it."""
