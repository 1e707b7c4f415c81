"""mpc.pytorch on the tabulated hopper: a script for any Python that has `torch` and `mpc`.

It reads the problem as JSON on stdin, and prints its CPU time and first inputs. That solver has
one cost for all knots, so a seventh state counts the knots and switches to the terminal cost.
"""

import json
import runpy
import sys
import time
from pathlib import Path
from typing import Any

import torch
from mpc import mpc

_ITERATIONS = 10  # its default

_running_cost = runpy.run_path(str(Path(__file__).with_name("peer_cost.py")))["running_cost"]


class Dynamics(torch.nn.Module):
    """The hop table, with its Jacobian for all knots in one batch: the solver's fast path."""

    def __init__(self, request: dict[str, Any]) -> None:
        super().__init__()
        self.powers = torch.tensor(request["powers"])
        self.coefficients = torch.tensor(request["coefficients"])[:, [0, 1, 4, 5]]

    def forward(self, x: Any, u: Any) -> Any:
        leg = torch.stack([x[:, 0].sin(), x[:, 0].cos() * x[:, 1].sin()], dim=1)
        v, monomials = x[:, 4:6], 1
        for i, product in enumerate((leg * leg, leg * v, v * v)):
            invariant = product.sum(dim=1)
            ladder = torch.stack([invariant**p for p in range(int(self.powers.max()) + 1)], dim=1)
            monomials = monomials * ladder[:, self.powers[:, i]]
        scalars = (monomials @ self.coefficients)[..., None]
        travel, velocity = (scalars[:, i] * leg + scalars[:, 2 + i] * v for i in range(2))
        return torch.cat([u, x[:, 2:4] + travel, velocity, x[:, 6:] + 1], dim=1)

    def grad_input(self, x: Any, u: Any) -> tuple[Any, Any]:
        with torch.enable_grad():
            w = torch.cat([x, u], dim=1).detach().requires_grad_()
            sums = self(w[:, :7], w[:, 7:]).sum(dim=0)
            rows = [torch.autograd.grad(entry, w, retain_graph=True)[0] for entry in sums]
        jacobian = torch.stack(rows, dim=1)
        return jacobian[..., :7], jacobian[..., 7:]


class Cost(torch.nn.Module):
    """The running cost, and LQR's cost to go at the last knot."""

    def __init__(self, request: dict[str, Any]) -> None:
        super().__init__()
        self.request, self.value = request, torch.tensor(request["value"])

    def forward(self, w: Any) -> Any:
        x, u = w[:, :6], w[:, 7:]
        if w[0, 6] > self.request["solver"]["horizon"] - 0.5:
            return ((x @ self.value) * x).sum(dim=1) + (u * u).sum(dim=1)
        return _running_cost(self.request["hopper"], x.T, u.T, torch.clamp_min)


def _solve(request: dict[str, Any], states: list[list[float]], iterations: int) -> Any:
    """From our own first guess, to our tolerance, then back to the initial state."""
    dynamics, guess = Dynamics(request), request["guess"]
    knots, limit = request["solver"]["horizon"] + 1, request["hopper"]["bounds"]["max_lean_rad"]
    x = x0 = torch.tensor([[*state, 0.0] for state in states], requires_grad=True)
    reach, inputs = guess["max_error_m"], []
    with torch.no_grad():
        for _ in range(knots):
            z = dynamics(x, x[:, :2])[:, 2:]
            error = z[:, :2].clamp(-reach, reach)
            if guess["is_round"]:
                error = z[:, :2] / (1 + (z[:, :2] / reach).square().sum(1, keepdim=True)).sqrt()
            lean = -(guess["position_gain"] * error + guess["velocity_gain"] * z[:, 2:4])
            inputs.append(lean.clamp(-guess["max_lean_rad"], guess["max_lean_rad"]))
            x = torch.cat([inputs[-1], z], dim=1)
    solver = mpc.MPC(
        7,
        2,
        knots,
        u_lower=-limit,
        u_upper=limit,
        u_init=torch.stack(inputs),
        lqr_iter=iterations,
        eps=request["solver"]["tolerance"],
        n_batch=len(states),
        verbose=-1,
        exit_unconverged=False,
        detach_unconverged=False,
    )
    first = solver(x0, Cost(request), dynamics)[1][0]
    first.sum().backward()
    return first.detach()


if __name__ == "__main__":
    torch.set_num_threads(1)
    problem = json.load(sys.stdin)
    _solve(problem, problem["x0"][:2], 1)  # loads what PyTorch loads on first use
    start = time.process_time()
    answer = _solve(problem, problem["x0"], _ITERATIONS)
    print(json.dumps({"cpu_s": time.process_time() - start, "first_inputs": answer.tolist()}))
