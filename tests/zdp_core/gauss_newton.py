"""iLQR's feedback gain by another route: finite differences in float64, and one dense system."""

import numpy as np

from tests.zdp_core.solver_cases import in_float64

STEP = 2e-5


def differences(function):
    """The function's derivative by the first axis of its argument, on a new first axis."""

    def slopes(w):
        steps = STEP * np.eye(len(w))[..., None]
        return np.array([(function(w + step) - function(w - step)) / (2 * STEP) for step in steps])

    return slopes


def next_state_by_first(system, plans, active):
    """d x_1 / d x_0 as [batch, n, n], where the dynamics and bounds are linear about each plan.

    `active` is [batch, knot, input, side]. Those inputs move with their bounds, and the others so
    as to minimise the cost's second-order expansion.
    """
    batch, horizon, m = plans.inputs.shape
    n = system.state_size
    knots = np.concatenate([plans.states[:, :-1], plans.inputs], axis=2).astype(float)

    def at_knots(function):
        values = function(knots.reshape(-1, n + m).T)
        return values.T.reshape(batch, horizon, *values.shape[-2::-1])

    dynamics = at_knots(differences(in_float64(lambda w: system.step(w[:n], w[n:]))))
    hessians = at_knots(differences(differences(in_float64(lambda w: system.cost(w[:n], w[n:])))))
    ends = in_float64(lambda w: system.input_bounds(w[:n]))
    bounds = at_knots(differences(lambda w: np.array(ends(w))))

    found, unknowns = [], np.eye(n + horizon * m)
    for sample in range(batch):
        # Each change is a matrix that multiplies (dx_0, du_0, du_1, ...).
        dx, cost, held = [unknowns[:n]], 0, np.zeros((0, len(unknowns)))
        for k, du in enumerate(np.split(unknowns[n:], horizon)):
            dw = np.vstack([dx[-1], du])
            cost += dw.T @ hessians[sample, k] @ dw
            held = np.vstack([held, (du[:, None] - bounds[sample, k] @ dw)[active[sample, k]]])
            dx.append(dynamics[sample, k] @ dw)
        cost += 2 * dx[-1].T @ system.lqr.value @ dx[-1]
        corner = np.zeros((len(held), len(held)))
        optimality = np.block([[cost[n:, n:], held[:, n:].T], [held[:, n:], corner]])
        du = np.linalg.lstsq(optimality, -np.vstack([cost[n:, :n], held[:, :n]]))[0][: horizon * m]
        found.append(dx[1] @ np.vstack([np.eye(n), du]))
    return np.array(found)
