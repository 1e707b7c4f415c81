"""The speed and memory of the solver, beside the network's alone and other solvers'."""
