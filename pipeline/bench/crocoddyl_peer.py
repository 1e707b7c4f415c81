"""Crocoddyl's box DDP on the tabulated hopper: a script for any Python with it and `casadi`.

It reads the problem as JSON on stdin, and prints its CPU time and first inputs. Crocoddyl calls the
model through Python, which a model in C++ would not need, so the time in those calls is told apart.
"""

import json
import sys
import time
from typing import Any

import casadi
import crocoddyl
import numpy as np


class Knot(crocoddyl.ActionModelAbstract):
    """The step and its cost, or with no input, LQR's cost to go."""

    def __init__(self, request: dict[str, Any]) -> None:
        super().__init__(crocoddyl.StateVector(6), 2)
        self.u_ub = np.full(2, request["max_lean_rad"])
        self.u_lb = -self.u_ub
        self.value, self.spent_s = np.array(request["value"]), 0.0
        self.x, self.u, self.functions = np.zeros(6), np.zeros(2), {}
        for name, text in request["functions"].items():
            function: Any = casadi.Function.deserialize(text)  # its type stubs are wrong
            results = [np.zeros(function.numel_out(i)) for i in range(function.n_out())]
            buffer, call = function.buffer()
            for i, array in enumerate((self.x, self.u)):
                buffer.set_arg(i, array.data)
            for i, array in enumerate(results):
                buffer.set_res(i, array.data)
            self.functions[name] = call, results, buffer, function

    def _evaluated(self, name: str, x: Any, u: Any) -> list[Any]:
        self.x[:], self.u[:] = x, u
        call, results, *_ = self.functions[name]
        call()
        return results

    def calc(self, data: Any, x: Any, u: Any = None) -> None:
        start = time.perf_counter()
        if u is None:
            data.cost = x @ self.value @ x
        else:
            data.xnext, (data.cost,) = self._evaluated("step", x, u)
        self.spent_s += time.perf_counter() - start

    def calcDiff(self, data: Any, x: Any, u: Any = None) -> None:
        start = time.perf_counter()
        if u is None:
            data.Lx, data.Lxx = 2 * self.value @ x, 2 * self.value
        else:
            jacobian, gradient, hessian = self._evaluated("derivatives", x, u)
            data.Fx, data.Fu = np.hsplit(jacobian.reshape(8, 6).T, [6])
            data.Lx, data.Lu, hessian = gradient[:6], gradient[6:], hessian.reshape(8, 8)
            data.Lxx, data.Lxu, data.Luu = hessian[:6, :6], hessian[:6, 6:], hessian[6:, 6:]
        self.spent_s += time.perf_counter() - start


def _solve_all(request: dict[str, Any]) -> dict[str, Any]:
    """One state at a time, each from our own first guess."""
    knot, guesses = Knot(request), np.array(request["guesses"])
    problem = crocoddyl.ShootingProblem(np.zeros(6), [knot] * guesses.shape[1], knot)
    solver, first_inputs = crocoddyl.SolverBoxDDP(problem), []
    solver.th_stop = request["least_decrease"]
    start = time.process_time()
    for x0, guess in zip(np.array(request["x0"]), map(list, guesses), strict=True):
        problem.x0 = x0
        solved = solver.solve(problem.rollout(guess), guess, request["max_iterations"], True)
        first_inputs.append(solver.us[0].tolist() if solved else [np.nan] * 2)
    cpu_s = time.process_time() - start
    return {"cpu_s": cpu_s, "model_s": knot.spent_s, "first_inputs": first_inputs}


if __name__ == "__main__":
    print(json.dumps(_solve_all(json.load(sys.stdin))))
