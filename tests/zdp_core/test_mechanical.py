"""The decomposition and the step map, against MuJoCo and SciPy."""

import dataclasses

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from zdp_core import MechanicalSystem
from zdp_core.cartpole import Cartpole
from zdp_core.mechanical import left_null_space
from zdp_core.xla import compiled

CARTPOLE = """
<mujoco><option timestep="0.0005" integrator="RK4"/><worldbody>
  <body><joint type="slide" axis="1 0 0"/><inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>
    <body><joint type="hinge" axis="0 1 0"/>
      <inertial pos="0 0 0.5" mass="0.3" diaginertia="1e-12 1e-12 1e-12"/>
    </body>
  </body>
</worldbody></mujoco>
"""


class Tangle(MechanicalSystem):
    """Four joints, two inputs that each drive several, and a full D that moves with q."""

    input_matrix = ((1.0, 0.0), (-1.0, 2.0), (0.0, 0.0), (0.5, -1.0))
    time_step_s = 0.1
    input_bounds = cost = None

    def __init__(self, substeps=1):
        self.substeps = substeps

    def mass_matrix(self, q):
        return jnp.eye(4) + jnp.outer(jnp.cos(q), jnp.cos(q)) + 0.5 * jnp.outer(q, q)

    def bias_forces(self, q, rate):
        return jnp.sin(q[::-1]) + rate * rate[0]


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def samples(system, count=20):
    rng = np.random.default_rng(1)
    joints, inputs = np.shape(system.input_matrix)
    return rng.uniform(-1.5, 1.5, (count, 2 * joints)), rng.uniform(-5, 5, (count, inputs))


@pytest.mark.parametrize("system", [Cartpole(), Tangle()], ids=["cartpole", "tangle"])
def test_the_input_moves_eta_and_does_not_enter_the_derivative_of_z(system):
    def rates(u, x):
        return jax.jvp(system.split, (x,), (system.derivative(x, u),))[1]

    x, u = samples(system)
    on_eta, on_z = compiled(jax.vmap(jax.jacfwd(rates)))(u, x)
    assert np.abs(on_z).max() < 1e-12
    assert (np.linalg.matrix_rank(on_eta, tol=1e-3) == system.input_size).all()


def test_split_is_the_papers_formula_and_to_state_undoes_it():
    system = Tangle()
    x, _ = samples(system)
    eta, z = compiled(jax.vmap(system.split))(x)
    b, q, rate = np.array(system.input_matrix), x[:, :4], x[:, 4:]
    null = left_null_space(b)
    momentum = np.einsum("kij,kj->ki", jax.vmap(system.mass_matrix)(q), rate)
    np.testing.assert_allclose(eta, np.hstack([q @ b, rate @ b]), atol=1e-12)
    np.testing.assert_allclose(z, np.hstack([q @ null.T, momentum @ null.T]), atol=1e-12)
    np.testing.assert_allclose(compiled(jax.vmap(system.to_state))(eta, z), x, atol=1e-12)


@pytest.mark.parametrize(
    ("b", "null"),
    [
        ([[0], [3], [0]], [[1, 0, 0], [0, 0, 1]]),
        ([[-1], [1]], [[1, 1]]),
        (Tangle.input_matrix, [[0, 1, 0, 2], [0, 0, 1, 0]]),
    ],
)
def test_the_null_space_is_in_echelon_form(b, null):
    np.testing.assert_allclose(left_null_space(np.array(b, float)), null, atol=1e-12)


@pytest.mark.parametrize("b", [[[1, 0], [0, 1]], [[1, 2], [2, 4], [0, 0]], [[0], [0]], [1, 0]])
def test_an_input_matrix_that_leaves_no_decomposition_is_refused(b):
    with pytest.raises(ValueError, match="B needs"):
        left_null_space(np.array(b, float))


def test_the_step_converges_on_scipys_at_fourth_order():
    system = Tangle()
    (x,), (u,) = samples(system, 1)
    terms = compiled(lambda q, rate: (system.mass_matrix(q), system.bias_forces(q, rate)))

    def derivative(_, x):
        mass, bias = terms(x[:4], x[4:])
        return np.r_[x[4:], np.linalg.solve(mass, system.input_matrix @ u - bias)]

    exact = solve_ivp(derivative, (0, 0.1), x, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    coarse, fine = (np.abs(compiled(Tangle(n).step)(x, u) - exact).max() for n in (3, 6))
    assert fine < 1e-7
    assert coarse / fine == pytest.approx(16, rel=0.15)


def test_the_cartpole_steps_as_mujocos_does():
    system, model = Cartpole(), mujoco.MjModel.from_xml_string(CARTPOLE)
    x, u = samples(system)
    x, u = x * [1, 0.7, 2, 3], 2 * u
    theirs = []
    for state, force in zip(x, u, strict=True):
        data = mujoco.MjData(model)
        data.qpos, data.qvel, data.qfrc_applied[0] = state[:2], state[2:], force[0]
        mujoco.mj_step(model, data, nstep=100)
        theirs.append(np.r_[data.qpos, data.qvel])
    np.testing.assert_allclose(compiled(jax.vmap(system.step))(x, u), theirs, atol=1e-3)
    finer = dataclasses.replace(system, substeps=16)
    np.testing.assert_allclose(compiled(jax.vmap(finer.step))(x, u), theirs, atol=1e-7)
