"""Speed and memory of the solver, beside its floor and its peers. See `zdp bench`."""
