"""No point of a box lies outside its bounds. JAX's own float64 gives the values."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zdp_core.proof import arithmetic
from zdp_core.proof.bounds import enclose
from zdp_core.proof.branch_and_bound import Boxes
from zdp_core.proof.graph import Builder, UnboundedError
from zdp_core.proof.tracing import inputs, trace
from zdp_core.xla import compiler_options

BOXES, POINTS = 512, 24
seeds = st.integers(0, 2**32 - 1)

OPERATIONS = {
    "add": lambda x, y: x + y,
    "add_any": lambda x, y: jax.grad(lambda x: x * y + jnp.sin(x))(x),
    "sub": lambda x, y: x - 3 * y,
    "mul": lambda x, y: x * y,
    "neg": lambda x, y: -x,
    "div": lambda x, y: x / y,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "clamp": lambda x, y: jax.lax.clamp(-0.5, x, 1.0),
    "relu": lambda x, y: jax.nn.relu(x),
    "reciprocal": lambda x, y: x**-1,
    "pow": lambda x, y: x**1.5 + x**0.3 + x**y,
    "integer_pow": lambda x, y: x**5 - y**-2,
    "rsqrt": lambda x, y: jax.lax.rsqrt(x),
    "atan2": jnp.arctan2,
    "acosh": lambda x, y: jnp.acosh(1 + x),
    "logistic": lambda x, y: jax.nn.sigmoid(x),
    **{
        name: lambda x, y, name=name: getattr(jnp, name)(x)
        for name in (
            *("abs", "square", "sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "sign"),
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "atanh"),
        )
    },
    **{
        name: lambda x, y, name=name: jnp.where(getattr(jax.lax, name)(x, y), x, 1 - y)
        for name in ("gt", "ge", "lt", "le", "ne", "eq")
    },
    "select_n": lambda x, y: jnp.where(x > 0, y, 2.0),
    "and": lambda x, y: jnp.where((x > 0) & (y < 1), x, y),
    "or": lambda x, y: jnp.where((x > 0) | (y < 0), x, y),
    "not": lambda x, y: (~(x > y)).astype(x.dtype),
    "is_finite": lambda x, y: jnp.where(jnp.isfinite(x), y, 0.0),
    "norm": lambda x, y: jnp.linalg.norm(jnp.stack([x, y])),
    "reductions": lambda x, y: sum(f(jnp.stack([x, y, x * y])) for f in (jnp.max, jnp.prod)),
    "matrices": lambda x, y: (jnp.array([[x, 1], [y, x]]) @ jnp.array([y, 2.0]))[::-1][0],
    "updates": lambda x, y: jnp.pad(jnp.zeros(2).at[1].set(x), 1)[np.array([2, 0])].sum() * y,
    "added at": lambda x, y: jnp.stack([x, y]).at[np.array([1, 1])].add(x * y).sum(),
    "solve": lambda x, y: jnp.linalg.solve(jnp.array([[x, 3], [4, y]]), jnp.array([y, 1]))[0],
    "softplus": lambda x, y: jax.nn.softplus(x),
    "cond": lambda x, y: jax.lax.cond(x > y, lambda: x * y, lambda: x + 1),
    "scan": lambda x, y: jax.lax.scan(lambda c, k: (c * y + k, c), x, jnp.arange(3.0))[0],
    "cancelling": lambda x, y: (x + y) ** 3 - x**3 - y**3 - 3 * x * y * (x + y),
}


def after_other_operations(operation):
    """So that the operands have slopes, bends and a radius. The last input is a disturbance."""
    return lambda z: operation(z[0] + 0.3 * z[1] ** 2 + 0.1 * z[2], z[1] - 0.2 * jnp.sin(z[0]))


def graph_of(function):
    builder = Builder(np.float64)
    return builder.graph([trace(function, inputs(builder, 0, 3)).item()])


def boxes_and_points(seed):
    """Half widths from 1e-12 to 3, and some of 0. Many boxes are at or across a kink."""
    rng = np.random.default_rng(seed)
    half = 10 ** rng.uniform(-12, 0.5, (BOXES, 1)) * rng.random((BOXES, 3))
    half[: BOXES // 2] = rng.random((BOXES // 2, 3)) ** 2
    half[-8:] = 0
    middle = np.where(rng.random((BOXES, 1)) < 0.3, half, 1.5) * rng.uniform(-1.5, 1.5, (BOXES, 3))
    e = rng.uniform(-1, 1, (POINTS, BOXES, 3))
    e[:8] = np.array(list(itertools.product((-1, 1), repeat=3)))[:, None]
    return middle - half, middle + half, e, middle + e * half


def values_of(function):
    compiled = jax.jit(jax.vmap(jax.vmap(function)), compiler_options=compiler_options())

    def values(points):
        with jax.enable_x64(True):
            return np.asarray(compiled(points))

    return values


def test_every_operation_that_is_bounded_is_tested():
    assert arithmetic.ELEMENTWISE.keys() <= OPERATIONS.keys()


@pytest.mark.parametrize("name", OPERATIONS)
def test_no_point_of_a_box_is_outside_its_bounds(name):
    function = after_other_operations(OPERATIONS[name])
    graph, values_at = graph_of(function), values_of(function)

    @settings(max_examples=4)
    @given(seeds)
    def check(seed):
        lower, upper, e, points = boxes_and_points(seed)
        found, values = enclose(graph, None, lower, upper, split=2), values_at(points)
        centre, slopes, radius, least, most, size = (each[..., 0] for each in found)
        known = np.isfinite(least) & np.isfinite(most)
        assert ((least <= values) & (values <= most))[:, known].all()

        a, b = e[..., 0], e[..., 1]
        terms = np.stack([a, b, a * b, 2 * a * a - 1, 2 * b * b - 1])
        formed = centre + (terms * slopes[:, None]).sum(axis=0)
        # The points were rounded, and so are not quite at e.
        large = (upper - lower).min(axis=1) > 1e-4
        assert (abs(values - formed) <= radius + 1e-11 * size)[:, known & large].all()

        tiny = (upper - lower).max(axis=1) < 1e-6
        assert np.median((most - least)[known & tiny]) < 1e-6 and known.mean() > 0.15

    with np.errstate(all="ignore"):
        check()


@pytest.mark.parametrize(
    "margin",
    [
        lambda z: 1 - (z**2).sum(),
        lambda z: z[0] - 2 * z[1],
        lambda z: jnp.sin(3 * z[0]) - z[1] * z[2],
        lambda z: jnp.sqrt(z[0]) - 0.5,
    ],
)
def test_a_trimmed_box_keeps_every_point_at_which_the_margin_is_not_negative(margin):
    lower, upper, _, points = boxes_and_points(0)
    points = np.clip(points, lower, upper)
    # Each box is known by its number, in place of the truth value.
    boxes = Boxes(lower, upper, np.arange(BOXES))
    cut = boxes.trimmed(enclose(graph_of(margin), None, lower, upper, split=3))
    kept, there = np.zeros((POINTS, BOXES), bool), points[:, cut.admissible]
    kept[:, cut.admissible] = ((cut.lower <= there) & (there <= cut.upper)).all(axis=-1)
    assert kept[values_of(margin)(points) >= 0].all()
    assert (~kept[:, cut.admissible]).any(axis=0).sum() > 5 and cut.size < BOXES


def test_a_value_that_is_undefined_somewhere_in_a_box_has_no_bounds():
    across_zero = np.array([[-0.1, 1.0, 0.0]]), np.array([[0.2, 1.1, 0.0]])
    for function in (jnp.sqrt, jnp.log, lambda x: 1 / x, lambda x: jnp.maximum(jnp.sqrt(x), 1)):
        found = enclose(graph_of(lambda z, f=function: f(z[0])), None, *across_zero, split=2)
        assert np.isnan(found.lower).all() and np.isnan(found.upper).all()


@pytest.mark.parametrize(
    "zero",
    [OPERATIONS["cancelling"], lambda x, y: jnp.sin(2 * x) - 2 * jnp.sin(x) * jnp.cos(x)],
    ids=["powers", "sines"],
)
def test_the_error_shrinks_with_the_cube_of_the_box_where_terms_cancel(zero):
    graph, half = graph_of(lambda z: zero(*z[:2])), np.array([[0.1], [0.01]])
    found = enclose(graph, None, np.ones(3) - half, np.ones(3) + half, split=2)
    coarse, fine = found.upper[:, 0]
    assert 0 < fine < coarse / 800


def test_a_function_that_is_only_named_solve_is_read_as_it_is_written():
    @jax.jit
    def solve(matrix, right):
        return matrix @ right

    graph = graph_of(lambda z: solve(jnp.diag(z), z)[0])
    found = enclose(graph, None, np.full((1, 3), 3.0), np.full((1, 3), 3.0), split=2)
    assert found.centre.item() == pytest.approx(9)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda z: jnp.floor(z[0]), "'floor'"),
        (lambda z: jax.lax.while_loop(lambda x: x < 1, lambda x: 2 * x, z[0]), "'while'"),
        (lambda z: z[(z[0] > 0).astype(int)], "no bound"),
        (lambda z: z[0].astype(int) * 1.0, "turning a number into int"),
        (lambda z: z[0].astype(np.float16) * 1.0, "type float16"),
        (lambda z: jax.lax.div((z > 0).sum(), 2) * 1.0, "'div' on int"),
        (lambda z: ((z[0] > 0).astype(int) & 2) * 1.0, "'and' on int"),
        (lambda z: (z[0] > 0).astype(np.int32) * 2**30 * 4, "may overflow"),
        (lambda z: (z > 0) @ (z < 1), "'dot_general' on bool"),
        (lambda z: jnp.dot(z, z, precision="BF16_BF16_F32"), "'dot_general'"),
        (lambda z: z.at[np.array([1, 1])].set(z[:2])[1], "one entry twice"),
        (lambda z: jnp.where(1 / (0.0 * z[0]) > 0, z[1], z[2]), "sign of a zero"),
        (lambda z: jnp.append(z, 1e-310).astype(bool).all(), "denormal constant"),
        (lambda z: z[0] * jax.pure_callback(np.random.rand, jnp.ones(())), "'pure_callback'"),
        (lambda z: jnp.linalg.solve(z[0] * jnp.eye(5), jnp.ones(5))[0], "over 4 unknowns"),
        (lambda z: z[0] if z[1] > 0 else z[2], "JAX cannot trace it"),
    ],
)
def test_what_cannot_be_bounded_is_named(function, message):
    with pytest.raises(UnboundedError, match=message):
        graph_of(function)
