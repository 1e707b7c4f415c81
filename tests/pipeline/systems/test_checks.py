"""Each fault of a system is named before training."""

import pytest

from pipeline.systems.behaviour import check_behaviour
from pipeline.systems.interface import check_interface, check_laws
from pipeline.systems.linearisation import check_linearisation
from pipeline.systems.probes import probe
from robot.errors import BadInputError
from tests.pipeline.systems.files import DRIFTER, TUTORIAL, load, write
from tests.problems import problem


def step(z, eta="u[0]"):
    return f"def step(self, x, u): return jnp.stack([{eta}, {z}])"


def cost(expression):
    return f"def cost(self, x, u): return {expression}"


FAULTS = {
    "name = 'hopper'": "is taken",
    "name = ''": "name must be a line of text",
    "__hash__ = None": r"frozen=True, eq=False",
    "actuated = ('push',)": "actuated must be a tuple of one Coordinate or more",
    "region = (1,)": "region must be a Region",
    "region = Region.box(1, 1)": "region has 2 coordinates, but unactuated names 1",
    "output_region = Region.box(0)": "output_region has a width of 0",
    "input_size = 17": "17 inputs, and the solver takes 1 to 16",
    "vectorized = True": "input_bounds, on a batch since `vectorized` is set",
    "def __init__(self): self.lock = threading.Lock()": "cannot be pickled.*lock",
    "def __init__(self): 1 / 0": r"building it fails at .*mine.py, line 25: ZeroDivisionError",
    "def step(self, x, u): return u": r"step must return an array of shape \(2,\), not .*\(1,\)",
    "def step(self, x, u): pass": "step must return .*, not nothing",
    "def input_bounds(self, x): return -1.0, 1.0": r"shapes \(1,\) and \(1,\), not .* \(\) and",
    "def covers(self, x): return x[0]": "covers must return bool",
    "def track(self, x, psi): return x": "track must return",
    cost("u ** 2"): "cost must return a scalar",
    step("math.sin(x[0])"): r"step fails at .*mine.py, line 25: JAX cannot trace it",
    step("x[0] if x[1] > 0 else 0"): "JAX cannot trace it",
    step("x[1] + x[0] + 0.1"): r"no equilibrium: step\(0, 0\) is \[0, 0.1\]",
    step("x[0] + jnp.sqrt(x[1] ** 2)"): "step has a non-finite derivative at the origin",
    step("x[0] + jnp.log1p(3 * x[1])"): r"step gives NaN or infinity at eta = .*`covers`",
    step("1.1 * x[1] + x[0] ** 3"): "not stabilisable.*motion of place.*times 1.1 a step",
    step("x[1] + x[0]", eta="x[0] + u[0]"): "no invariant subspace.*Weigh eta more",
    "def input_bounds(self, x): return jnp.zeros(1), jnp.ones(1)": "strictly inside input_bounds",
    "def input_bounds(self, x): return -jnp.ones(1), jnp.full(1, jnp.inf)": "input_bounds gives",
    "def covers(self, x): return x[1] > 0": "covers is false at the origin",
    "def split(self, x): return x[:1], x[1:] + x[1:] ** 3": "split does not undo to_state",
    "def to_state(self, eta, z): return jnp.concatenate([eta, z + 1])": r"to_state\(0, 0\)",
    cost(
        "(x[1] - 1) ** 2 + u[0] ** 2"
    ): "minimum of 0 at the origin, where it is 1.*measure x from the gait",
    "def state_limits(self, x): return x[1]": r"state_limits must return an array of shape \(1,\)",
    "def state_limits(self, x): return 1 - x[1:]": "state_limits must be below 0.8 at the origin",
    step("x[1] + x[0] ** 3"): "motion of place. If that is a command, `step` must hand it on",
    step("x[1]"): "motion of place. If that is a command, .* at no cost",
    cost("x[1] ** 2 - u[0] ** 2"): "cost is negative",
    cost("u[0] ** 2") + "\n" + step("x[1] + x[0]"): "cost puts no weight on a motion of place",
}
MECHANICAL_FAULTS = {
    "input_matrix = (0, 1)": r"input_matrix .* such as \[\[1\], \[0\]\]",
    "input_matrix = ((0,), (0,), (1,))": "unactuated names 2 coordinates, .* makes 4",
    "time_step_s = 0": "time_step_s must be above 0",
    "substeps = 1.5": "substeps must be a whole number",
    "def mass_matrix(self, q): return q": r"mass_matrix must return an array of shape \(2, 2\)",
    "def mass_matrix(self, q): return jnp.tri(2)": "mass_matrix is not symmetric",
    "def mass_matrix(self, q): return jnp.ones((2, 2))": "not positive definite at the origin",
    "def bias_forces(self, q, rate): return jnp.cos(q)": r"no equilibrium: bias_forces\(0, 0\)",
    "def bias_forces(self, q, rate): return 0 * q": "not stabilisable.*motion of momentum",
}


@pytest.mark.parametrize(
    "body", [*FAULTS, *(pytest.param(body, marks=pytest.mark.long) for body in MECHANICAL_FAULTS)]
)
def test_the_fault_is_named(tmp_path, body):
    base = DRIFTER if body in FAULTS else TUTORIAL.read_text()
    with pytest.raises(BadInputError, match=(FAULTS | MECHANICAL_FAULTS)[body]):
        load(write(tmp_path, body, base))


def test_missing_attributes_and_methods_are_listed(tmp_path):
    bare = DRIFTER.replace("region = ", "area = ")
    with pytest.raises(BadInputError, match="does not set region, output_region"):
        load(write(tmp_path, base=bare))
    with pytest.raises(BadInputError, match="does not define cost, step"):
        load(
            write(tmp_path, base=DRIFTER.replace("def cost", "def c").replace("def step", "def f"))
        )


def test_states_that_the_model_does_not_cover_may_be_nan(tmp_path):
    body = step("x[0] + jnp.log1p(3 * x[1])") + "\ndef covers(self, x): return x[1] > -0.3"
    assert load(write(tmp_path, body)).lqr.a[1, 1] == pytest.approx(3)


@pytest.mark.long
def test_the_hopper_meets_what_is_asked_of_others(monkeypatch):
    hopper = problem("paper").system
    monkeypatch.setattr(type(hopper), "name", "another hopper")
    probes = probe(hopper)
    assert probes.values["covers"].sum() > 10
    check_interface(hopper)
    check_behaviour(hopper, probes)
    check_linearisation(hopper, probes)
    check_laws(hopper)
