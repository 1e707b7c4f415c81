"""Random JAX programs, from every operation that has a bound, against JAX's own float64.

ZDP_RANDOM_ROUNDS=50 tries fifty times as many, and `pytest -s` prints the counts.
"""

import os
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from zdp_core.proof import arithmetic, layout
from zdp_core.proof.bounds import enclose
from zdp_core.proof.graph import Builder, UnboundedError
from zdp_core.proof.tracing import inputs, trace

ROUNDS = int(os.environ.get("ZDP_RANDOM_ROUNDS", "1"))
PROGRAMS, LENGTH, BOXES, POINTS = 24, 12, 256, 6
USUAL = (0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 0.1, 49.0)
EXTREME = (
    -0.0,
    3e-308,
    -1e-300,
    1e-200,
    1e-160,
    1e-20,
    1e20,
    -1e70,
    1e300,
    np.inf,
    -np.inf,
    np.nan,
)
TWICE = np.array([1, 1, 5])


def each_of(names, takes, gives):
    return [(takes, gives, getattr(lax, name)) for name in names]


def well_scaled(x, y):
    """JAX's own solution is right only beside the largest entry, so the results are offset too."""
    return jnp.outer(jnp.tanh(x), jnp.sin(y)) + 5 * jnp.eye(3)[::-1]


# What each takes and gives, as vectors of three reals (r), truth values (t) or integers (i).
OF_TWO = ("add", "sub", "mul", "max", "min")
COMPARISONS = ("gt", "ge", "lt", "le", "eq", "ne")
OF_ONE = sorted(arithmetic.ELEMENTWISE.keys() - {*OF_TWO, *COMPARISONS})
SPECIAL = ("add_any", "clamp", "div", "pow", "atan2", "is_finite")
OPERATIONS = [
    *each_of([name for name in OF_ONE if name not in SPECIAL], "r", "r"),
    *each_of((*OF_TWO, "div", "pow", "atan2"), "rr", "r"),
    *each_of(("neg", "abs", "sign", "square"), "i", "i"),
    *each_of(OF_TWO, "ii", "i"),
    *each_of(("max", "min", "bitwise_and", "bitwise_or", "bitwise_xor"), "tt", "t"),
    *(each for kind in "rti" for each in each_of(COMPARISONS, 2 * kind, "t")),
    ("t", "t", jnp.logical_not),
    ("r", "t", jnp.isfinite),
    ("r", "t", jnp.isnan),
    ("rrr", "r", lax.clamp),
    ("iii", "i", lax.clamp),
    ("r", "r", lambda x: x**3 + x**-2 + x**0),
    ("r", "r", lambda x: x**1.5),
    ("i", "i", lambda x: x**2),
    ("r", "r", lambda x: 0.0 * x),
    ("rr", "r", lambda x, y: jax.grad(lambda x: (x * y + jnp.sin(x)).sum())(x)),
    ("r", "r", jax.nn.softplus),
    ("r", "r", jax.nn.elu),
    ("r", "r", jax.checkpoint(lambda x: lax.stop_gradient(lax.optimization_barrier(x.copy())))),
    *((old, new, lambda x, to=to: x.astype(to)) for old, new, to in (
        ("t", "r", float), ("t", "i", int), ("i", "r", float), ("i", "t", bool), ("r", "t", bool)
    )),
    *((kind, kind, lambda x, f=f: jnp.full(3, f(x))) for kind, fs in (
        ("r", (jnp.sum, jnp.prod, jnp.max, jnp.min)),
        ("i", (jnp.sum, jnp.prod, jnp.max)),
        ("t", (jnp.all, jnp.any, jnp.max, lambda x: lax.reduce_xor(x, (0,)))),
    ) for f in fs),
    *(("r", "r", lambda x, f=f: f(x, reverse=True)) for f in (lax.cumsum, lax.cummax)),
    *(("r", "r", f) for f in (lax.cumprod, lax.cummin)),
    *((2 * kind, kind, lambda x, y: jnp.outer(x, y).T @ x) for kind in "ri"),
    ("rr", "r", lambda x, y: jnp.einsum("b,bk->b", x, jnp.stack([x, y], axis=1))),
    ("rr", "r", lambda x, y: jnp.linalg.solve(well_scaled(x, y), jnp.cos(y)) + 1),
    ("rr", "r", lambda x, y: jnp.linalg.inv(well_scaled(x, y)[:2, 1:])[1, TWICE % 2] + 1),
    *(("rr", "r", lambda x, y, way=way: getattr(x.at[TWICE], way)(y))
      for way in ("add", "subtract", "multiply", "min", "max")),
    ("r", "r", lambda x: x.at[2].apply(jnp.sin)),
    *(each for k in "rti" for each in (
        ("t" + 2 * k, k, jnp.where),
        ("i" + 2 * k, k, lambda i, x, y: lax.select_n(jnp.clip(i, 0, 2), x, y, x[::-1])),
        ("t" + 2 * k, k, lambda t, x, y: lax.cond(t[0], lambda: x, lambda: y)),
        ("i" + 2 * k, k, lambda i, x, y: lax.switch(i[1], [lambda: x, lambda: y, lambda: y[::-1]])),
        (2 * k, k, lambda x, y: jnp.concatenate([jnp.split(x, [1])[1], y])[::2]),
        (2 * k, k, lambda x, y: jnp.stack([x, y]).T.reshape(2, 3)[1]),
        (2 * k, k, lambda x, y: x.at[np.array([2, 0])].set(y[:2])),
        (2 * k, k, lambda x, y: lax.dynamic_update_slice(x, lax.dynamic_slice(y, [7], [2]), [1])),
        (2 * k, k, lambda x, y: lax.pad(jnp.tile(x, 2), jnp.unstack(y)[0], [(1, 0, 1)])[:3]),
        (k, k, lambda x: x[np.array([2, 2, 0])]),
        (2 * k, k, lambda x, y: lax.scan(lambda c, e: (e, c), x[0], y, reverse=True)[1]),
    )),
]  # fmt: skip
# These have no bound where an operand depends on the state.
TRAPS = [
    *each_of(("div", "rem", "bitwise_and", "bitwise_or", "shift_left"), "ii", "i"),
    ("i", "i", jnp.bitwise_not),
    ("t", "i", lambda t: (t.astype(np.uint8) - 1).astype(int)),
    ("t", "i", lambda t: (t.astype(np.int32) * 2**30 * 4).astype(int)),
    ("r", "r", lambda x: x.astype(np.float16).astype(float)),
    ("r", "t", lambda x: jnp.append(x[1:], -1e-310).astype(bool)),
    ("r", "r", lambda x: x / 1e-310),
    ("r", "r", lambda x: (x * 1j * 1j).real),
    ("r", "i", lambda x: x.astype(int)),
    ("tt", "t", lambda x, y: jnp.full(3, x @ ~y)),
]


def constants(kind, rng):
    if kind == "r":
        return rng.choice(EXTREME if rng.random() < 0.3 else USUAL, 3)
    return rng.integers(-2, 4, 3) if kind == "i" else rng.random(3) < 0.5


def program(seed):
    """A function that gives all its values. In turn, the programs use every operation."""

    def values(z):
        rng = np.random.default_rng(seed)
        pool = {"r": [z], "t": [z > 0, z[::-1] <= 0.5], "i": [(z < 1).astype(int)]}
        order = np.random.default_rng(seed // PROGRAMS).permutation(PROGRAMS * LENGTH)
        steps = [OPERATIONS[i % len(OPERATIONS)] for i in order[seed % PROGRAMS :: PROGRAMS]]
        if seed >= PROGRAMS and rng.random() < 0.1:
            steps.insert(rng.integers(LENGTH), TRAPS[rng.integers(len(TRAPS))])

        def operand(kind):
            x, luck = pool[kind][rng.integers(len(pool[kind]))], rng.random()
            fixed = jnp.asarray(constants(kind, rng))
            return fixed if luck < 0.15 else jnp.append(x[:2], fixed[0]) if luck < 0.3 else x

        for takes, gives, operation in steps:
            pool[gives].append(operation(*map(operand, takes)))
        return [jnp.concatenate(pool[kind]) for kind in "rit"]

    return values


def boxes_and_points(rng):
    """Many boxes are points, and many touch the numbers that are compared with."""
    middle = np.where(rng.random((BOXES, 3)) < 0.2, rng.choice(USUAL, (BOXES, 3)), 0.0)
    middle += rng.normal(size=(BOXES, 3)) * rng.choice([0, 1e-170, 1e-9, 1, 1, 1, 30], (BOXES, 1))
    half = 10 ** rng.uniform(-10, 0, (BOXES, 3)) * (rng.random((BOXES, 1)) < 0.8)
    e = rng.uniform(-2, 2, (POINTS, BOXES, 3)).clip(-1, 1)
    e[0] = 0
    return middle - half, middle + half, middle + e * half


def compare(seed):
    function, builder = program(seed), Builder(np.float64)
    try:
        reals, integers, truths = trace(function, inputs(builder, 0, 3))
    except UnboundedError:
        return Counter(refused=1)
    graph = builder.graph([*reals, *integers, *map(arithmetic.margin, truths)])
    lower, upper, points = boxes_and_points(np.random.default_rng(seed))
    found = enclose(graph, None, lower, upper, split=2)
    with jax.enable_x64(True):
        # Unfused, so that no product is left unrounded.
        quickly = {"xla_backend_optimization_level": 0}
        real = jax.jit(jax.vmap(function), compiler_options=quickly)(points.reshape(-1, 3))
    values = np.hstack(jax.device_get(real)).reshape(POINTS, BOXES, -1)
    # The bounds are for real numbers. XLA's log1p is off by 60 roundings, and constants underflow.
    slack = 2e-14 * np.nan_to_num(found.size) + np.finfo(float).tiny
    inside = (found.lower - slack <= values) & (values <= found.upper + slack)
    is_truth = np.arange(values.shape[-1]) >= len(reals) + len(integers)
    inside = np.where(is_truth, np.where(values > 0, found.upper, -found.lower) >= 0, inside)
    bounded = ~np.isnan(found.lower) | ~np.isnan(found.upper)
    for point, box, at in np.argwhere(bounded & ~inside):
        ends = found.lower[box, at], found.upper[box, at]
        raise AssertionError((seed, at, points[point, box], values[point, box, at], ends))
    close = found.upper - found.lower < 1e-2 * (1 + abs(values[0]))
    return Counter(programs=1, values=values.size, bounded=POINTS * int(bounded.sum()),
                   close=POINTS * int(close.sum()))  # fmt: skip


def test_the_programs_use_every_operation_that_has_a_bound():
    with jax.enable_x64(True):
        samples = {"r": jnp.ones(3), "t": jnp.ones(3, bool), "i": jnp.ones(3, int)}
        used = set()
        for takes, _, operation in OPERATIONS:
            left = [jax.make_jaxpr(operation)(*map(samples.get, takes)).jaxpr]
            while left:
                for equation in left.pop().eqns:
                    used.add(equation.primitive.name)
                    left += jax.extend.core.jaxprs_in_params(equation.params)
    tables = arithmetic.ELEMENTWISE, arithmetic.TRUTHS, arithmetic.REDUCTIONS, arithmetic.RUNNING
    assert not set().union(*tables, layout.MOVES, layout.REARRANGING, layout.SCATTERS) - used
    assert len(OPERATIONS) <= PROGRAMS * LENGTH


@pytest.mark.long
def test_no_value_of_a_random_program_is_outside_its_bounds():
    with np.errstate(all="ignore"):
        counts = sum(map(compare, range(ROUNDS * PROGRAMS)), Counter())
    print(dict(counts))
    assert counts["refused"] < counts["programs"] / 3 and counts["close"] > counts["values"] / 2
