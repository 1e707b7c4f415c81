"""The float32, tabulated solver against IPOPT on the independent statement in pipeline/bench."""

import dataclasses
import functools

import numpy as np
import pytest

from pipeline.bench.ipopt import IpoptSolver, Optimum
from tests.zdp_core.solver_cases import case_of, each_case, plans, states
from zdp_core import Status

# IPOPT is several times slower where it integrates each hop, as it does in the long cases.
every_case = each_case("default", "reach, by our table", long=["pd_torque", "archer"])


@functools.cache
def both(name):
    """Our plans and IPOPT's: on the twin's hop map, or on the spring-leg model."""
    name, _, by_table = name.partition(", ")
    case = case_of(name)
    x0 = states(case.system).astype(np.float32)
    table = case.system.table.scalars.terms if by_table else None
    ipopt = IpoptSolver(case.config.hopper, case.solver.horizon, table=table)
    theirs = Optimum(*map(np.array, zip(*map(ipopt, x0.astype(float)), strict=True)))
    return plans(case, x0), theirs


@each_case("reach, by our table", long=["pd_torque"])
def test_the_comparison_is_large_and_bounds_are_active_early_and_late(name):
    ours, theirs = both(name)
    active = theirs.active[theirs.solved & (ours.status == Status.SOLVED)]
    print(f"{len(active)} states, active: any {active.any(axis=1).mean():.0%}, by knot", end=" ")
    print(active.mean(axis=0)[:5].round(2))
    assert len(active) >= 200
    assert active.any(axis=1).mean() >= 1 / 3
    assert active[:, 0].sum() >= 5
    assert active[:, 1:].any(axis=1).mean() >= 0.1


@every_case
def test_every_reported_success_is_ipopts_optimum(name):
    ours, theirs = both(name)
    solved = ours.status == Status.SOLVED
    assert theirs.solved[solved].all()
    assert solved.sum() >= 200
    input_error = np.abs(ours.first_input - theirs.inputs[:, 0])[solved].max()
    cost_error = np.abs(ours.cost / theirs.cost - 1)[solved].max()
    print(f"first input within {input_error:.1e} rad, cost within {cost_error:.3%}")
    assert input_error <= 1e-3
    assert cost_error <= 1e-3


@every_case
def test_nearly_all_that_ipopt_solves_is_solved(name):
    ours, theirs = both(name)
    solved = ours.status[theirs.solved] == Status.SOLVED
    print(f"{solved.sum()} of {len(solved)}", np.bincount(ours.status[theirs.solved]))
    assert solved.mean() >= 0.99


@pytest.mark.long
def test_a_long_plain_search_finds_the_default_plan_in_more_iterations():
    case, (ours, _) = case_of("default"), both("default")
    plain = dataclasses.replace(case, solver=dataclasses.replace(case.solver, horizon=20, tries=1))
    theirs = plans(plain, states(case.system))
    solved = theirs.status == Status.SOLVED
    assert (ours.status[solved] == Status.SOLVED).mean() >= 0.99
    solved &= ours.status == Status.SOLVED
    assert np.abs(ours.first_input - theirs.first_input)[solved].max() <= 1e-3
    assert ours.iterations[solved].mean() < 0.85 * theirs.iterations[solved].mean()
