"""All that would run on the robot: the estimator and the controller. No JAX, and no Ray."""
