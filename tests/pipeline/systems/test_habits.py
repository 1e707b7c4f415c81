"""Systems written with the habits of public JAX code are taken, or told what to change."""

import os
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from ray import cloudpickle
from scipy.integrate import solve_ivp

from cluster.worker import use_default_numerics
from pipeline.config.user_code import is_users_file
from robot.errors import BadInputError
from tests.pipeline.systems.files import DRIFTER, TUTORIAL, load, write
from zdp_core import SolverOptions, Status, solve

MEDDLING = """
import os, warnings, jax, numpy
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["JAX_DEBUG_NANS"] = "1"
numpy.seterr(all="raise")
warnings.simplefilter("ignore")
os.chdir("/")
"""
INTEGRATED = {
    "odeint": """
def step(self, x, u):
    from jax.experimental.ode import odeint
    return odeint(lambda y, _, u: flow(0, y, u), x, jnp.array([0, 0.5]), u, rtol=1e-6)[-1]
""",
    **{
        adjoint: f"""
def step(self, x, u):
    import diffrax
    term, adjoint = diffrax.ODETerm(flow), diffrax.{adjoint}()
    return diffrax.diffeqsolve(
        term, diffrax.Heun(), 0, 0.5, 0.02, x, u, adjoint=adjoint, max_steps=32
    ).ys[-1]
"""
        for adjoint in ("RecursiveCheckpointAdjoint", "ForwardMode")
    },
}
FLOW = "def flow(_, x, u): return jnp.stack([8 * (u[0] - x[0]), jnp.sin(x[1]) / 4 + x[0]])\n"


def settings():
    variables = {name: value for name, value in os.environ.items() if name.startswith("JAX")}
    return dict(jax.config.values), variables, np.geterr(), list(warnings.filters), os.getcwd()


@pytest.mark.parametrize("base", [DRIFTER, TUTORIAL.read_text()], ids=["discrete", "mechanical"])
def test_a_users_import_changes_no_setting_and_the_system_is_in_single_precision(tmp_path, base):
    load(write(tmp_path, base=base, name="plain.py"))  # so that our own imports are done
    before = settings()
    system = load(write(tmp_path, base=MEDDLING + base))
    assert settings() == before
    x0 = np.full((2, system.state_size), 0.01, np.float32)
    assert jax.eval_shape(system.step, x0[0], x0[0, :1]).dtype == np.float32


def test_a_worker_undoes_what_a_library_sets_as_it_is_imported_there():
    jax.config.update("jax_enable_x64", True)
    try:
        use_default_numerics()
        assert jax.numpy.zeros(1).dtype == np.float32
    finally:
        jax.config.update("jax_enable_x64", False)


def test_whole_numbers_serve_as_bounds(tmp_path):
    system = load(write(tmp_path, "def input_bounds(_, x): return jnp.array([-1]), jnp.array([1])"))
    sent = cloudpickle.loads(cloudpickle.dumps(system))
    plan = solve(sent, np.array([[0, 3]], np.float32), SolverOptions(horizon=5))
    assert plan.status[0] == Status.SOLVED and plan.first_input[0, 0] == -1


def test_filling_a_numpy_array_gets_the_hint(tmp_path):
    body = "def step(self, x, u):\n import numpy\n y = numpy.zeros(2)\n y[0] = u[0]\n return y"
    with pytest.raises(BadInputError, match=r"jax.numpy.*in place of filling an array"):
        load(write(tmp_path, body))


@pytest.mark.parametrize(("friction", "warned"), [("sign", True), ("tanh", False)])
def test_friction_with_no_slope_is_warned_of(tmp_path, capsys, friction, warned):
    following = f"1.1 * x[1] + x[0] - 0.01 * jnp.{friction}(x[1])"
    load(write(tmp_path, f"def step(self, x, u): return jnp.stack([u[0], {following}])"))
    assert ("uses sign, which jumps and has no slope" in capsys.readouterr().err) == warned


def test_a_step_with_no_derivative_at_all_is_told_what_to_use(tmp_path):
    body = "def step(self, x, u): return jax.pure_callback(abs, x, x, vmap_method='sequential')"
    with pytest.raises(BadInputError, match=r"cannot be differentiated.*jax.custom_jvp"):
        load(write(tmp_path, body))


def test_a_command_that_changes_sign_at_each_step_is_taken(tmp_path):
    mirrored = """
unactuated = Coordinate("place", "m"), Coordinate("side", "m")
region = Region.box(1, 0.2)
def step(self, x, u): return jnp.stack([u[0], 1.1 * x[1] + x[0], -x[2]])
def cost(self, x, u): return (x[1] - x[2]) ** 2 + (u[0] - 2.1 * x[2]) ** 2
"""
    lqr = load(write(tmp_path, mirrored)).lqr
    assert lqr.commands == (1,) and lqr.slope[0, 1] == pytest.approx(-2.1 - lqr.slope[0, 0], 1e-3)


def test_a_library_that_pip_put_in_any_folder_is_not_the_users_code(tmp_path):
    for name in ("engine/step.py", "mine.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "engine-1.0.dist-info").mkdir()
    (tmp_path / "engine-1.0.dist-info/RECORD").write_text("engine/step.py,,\n")
    assert is_users_file(str(tmp_path / "mine.py"))
    assert not is_users_file(str(tmp_path / "engine/step.py"))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of diffrax's own imports
@pytest.mark.parametrize("integrator", INTEGRATED)
def test_an_integrator_with_one_mode_of_derivative_gives_the_exact_gradient(tmp_path, integrator):
    system = load(write(tmp_path, INTEGRATED[integrator], FLOW + DRIFTER))
    x0 = np.array([[0.1, 0.6], [0.1, 0.62], [0.1, 0.58]], np.float32)
    options = replace(SolverOptions(horizon=4), tolerance=1e-5)

    def first_input(x0):
        return solve(system, x0, options).first_input[:, 0]

    u, slopes = jax.jit(lambda x0: jax.jvp(first_input, (x0,), (0 * x0 + np.array([0, 1]),)))(x0)
    np.testing.assert_allclose(slopes[0], (u[1] - u[2]) / 0.04, rtol=5e-3)
    assert slopes[0] < -0.1

    def flow(_, x):
        return [8 * (0.3 - x[0]), np.sin(x[1]) / 4 + x[0]]

    end = solve_ivp(flow, (0, 0.5), x0[0], rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(system.step(x0[0], np.float32([0.3])), end, atol=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")  # of MJX's own imports
def test_the_mjx_example_with_a_joint_limit_can_be_sent_and_steps_as_mujoco_does(tmp_path):
    """With a limit, MJX has only forward derivatives."""
    import mujoco

    text = TUTORIAL.with_name("with_mjx.py").read_text().replace('"slide"', '"slide" range="-2 2"')
    system = load(write(tmp_path, base=text))
    model = mujoco.MjModel.from_xml_string(text[text.index("<mujoco>") : text.index('\n"""\n\n\n')])
    data = mujoco.MjData(model)
    data.qpos, data.qvel, data.ctrl = (0.2, 0.1), (-0.3, 0.4), 2.0
    mujoco.mj_step(model, data)
    sent = cloudpickle.loads(cloudpickle.dumps(system))
    ours = jax.jit(sent.step)(np.float32([0.1, 0.4, 0.2, -0.3]), np.float32([2]))
    np.testing.assert_allclose(ours, np.c_[data.qpos, data.qvel][::-1].ravel(), atol=1e-5)
    assert system.lqr.modes[0] < 1
