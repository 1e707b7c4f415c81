"""The float32, tabulated solver against IPOPT on the independent statement in pipeline/bench."""

import dataclasses
import functools

import numpy as np
import pytest

from pipeline.bench.ipopt import IpoptSolver, Optimum
from pipeline.config import load_config
from pipeline.robots.problem import build_problem
from tests.problems import problem
from tests.zdp_core.solver_cases import RULES, plans, states, tight
from zdp_core import Status

pytestmark = pytest.mark.long

each_case = pytest.mark.parametrize("rule", [*RULES, "archer", "fitted"])


@functools.cache
def both(rule):
    """Our plans and IPOPT's, for a bound rule, the spring-leg model or the twin's hop map."""
    if rule == "fitted":
        case = build_problem(load_config())
    else:
        case = tight(rule) if rule in RULES else problem(rule)
    x0 = states(case.system).astype(np.float32)
    ipopt = IpoptSolver(case.config.hopper, case.solver.horizon)
    theirs = Optimum(*map(np.array, zip(*map(ipopt, x0.astype(float)), strict=True)))
    return plans(case, x0), theirs


@pytest.mark.parametrize("rule", RULES)
def test_the_comparison_is_large_and_bounds_are_active_early_and_late(rule):
    ours, theirs = both(rule)
    active = theirs.active[theirs.solved & (ours.status == Status.SOLVED)]
    print(f"{len(active)} states, active: any {active.any(axis=1).mean():.0%}, by knot", end=" ")
    print(active.mean(axis=0)[:5].round(2))
    assert len(active) >= 200
    assert active.any(axis=1).mean() >= 1 / 3
    assert active[:, 0].sum() >= 5
    assert active[:, 1:].any(axis=1).mean() >= 0.1


@each_case
def test_every_reported_success_is_ipopts_optimum(rule):
    ours, theirs = both(rule)
    solved = ours.status == Status.SOLVED
    assert theirs.solved[solved].all()
    assert solved.sum() >= 200
    input_error = np.abs(ours.first_input - theirs.inputs[:, 0])[solved].max()
    cost_error = np.abs(ours.cost / theirs.cost - 1)[solved].max()
    print(f"first input within {input_error:.1e} rad, cost within {cost_error:.3%}")
    assert input_error <= 1e-3
    assert cost_error <= 1e-3


@each_case
def test_nearly_all_that_ipopt_solves_is_solved(rule):
    ours, theirs = both(rule)
    solved = ours.status[theirs.solved] == Status.SOLVED
    print(f"{solved.sum()} of {len(solved)}", np.bincount(ours.status[theirs.solved]))
    assert solved.mean() >= 0.99


def test_a_long_plain_search_finds_the_default_plan_in_more_iterations():
    case, (ours, _) = build_problem(load_config()), both("fitted")
    plain = dataclasses.replace(case, solver=dataclasses.replace(case.solver, horizon=20, tries=1))
    theirs = plans(plain, states(case.system))
    solved = theirs.status == Status.SOLVED
    assert (ours.status[solved] == Status.SOLVED).mean() >= 0.99
    solved &= ours.status == Status.SOLVED
    assert np.abs(ours.first_input - theirs.first_input)[solved].max() <= 1e-3
    assert ours.iterations[solved].mean() < 0.85 * theirs.iterations[solved].mean()
