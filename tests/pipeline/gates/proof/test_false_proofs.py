"""Closed loops with a fault that is too narrow for samples, each hidden in another way."""

import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from pipeline.config import load_config
from pipeline.gates.proof.onnx_graph import UnknownGraphError, network_of
from pipeline.gates.proof.prover import Prover
from pipeline.robots.problem import build_problem
from robot.policy import OnnxPolicy
from tests.pipeline.gates.proof.test_network_bounds import file_of, node
from tests.pipeline.gates.proof.test_verdicts import (
    BRAKING,
    GAIT_M_S,
    GROWTH,
    WideWalker,
    here,
    law,
)
from zdp_core.proof.bounds import enclose
from zdp_core.proof.closed_loop import ClosedStep
from zdp_core.proof.graph import Builder
from zdp_core.proof.network_bounds import enclose_network

SPOT = np.array([0.43, -0.11])
GAIN = (GROWTH - 0.5) / BRAKING


def clearance(x):
    return abs(x[1] - SPOT[0]) + abs(x[2] - SPOT[1]) - 1e-3


class Slips(WideWalker):
    """On the spot, the walker keeps its velocity for ever."""

    def slips(self, x):
        return clearance(x) < 0

    def step(self, x, u):
        usual = super().step(x, u)
        return usual.at[1].set(jnp.where(self.slips(x), x[1], usual[1]))


class SlipsByTwoTruths(Slips):
    def slips(self, x):
        return (clearance(x) > 0) != (x[1] < 9)


class SlipsByNan(Slips):
    def slips(self, x):
        return ~jnp.isfinite(jnp.log(clearance(x)))


class NanTimesZero(WideWalker):
    def step(self, x, u):
        return super().step(x, u).at[1].set(super().step(x, u)[1] + 0 * jnp.sqrt(clearance(x)))


class Idle(WideWalker):
    def __init__(self):
        vars(self)["track"] = lambda x, psi: 0.01 * psi(x[1:])


class IdleWithin(WideWalker):
    def _refine_input(self, x, psi, u):
        return 0.01 * psi(x[1:])


@pytest.mark.parametrize("kind", [SlipsByTwoTruths, SlipsByNan, NanTimesZero])
def test_the_bounds_leave_out_no_narrow_fault_of_the_model(kind):
    step, builder = ClosedStep(kind()), Builder(np.float64)
    points = np.array([[*SPOT, 0, 0], [0.2, 0.1, 0, 0]])
    graph = builder.graph(step.traced(builder)[1][:1])
    found = enclose(graph, network_of(law(0.5)), points - 1e-6, points + 1e-6, 2, 1)
    real = step.under(OnnxPolicy(law(0.5)))(points[:, :2], points[:, 2:])[0][:, :1]
    on_spot, elsewhere = (found.lower <= real) & (real <= found.upper)
    assert elsewhere and (on_spot or np.isnan(found.lower[0] + found.upper[0]))


@pytest.mark.long
def test_a_fault_that_has_no_bounds_is_found():
    changes = [f'system.source="{__name__}:SlipsByNan"', "gates.certificate.min_share=1"]
    found = Prover(build_problem(load_config("archer", changes)), law(0.5)).certify(here)
    assert found.verdict == "refuted"
    assert abs(found.counterexample["state"] - SPOT).sum() <= 1e-3


@pytest.mark.parametrize("kind", [Idle, IdleWithin])
def test_the_tracker_that_runs_is_the_one_in_the_proof(kind):
    step = ClosedStep(kind())
    assert not step.sets_eta and ClosedStep(WideWalker()).sets_eta
    state = np.array([[*SPOT, 0.0]])
    room = step.under(OnnxPolicy(law(0.5)))(state, np.zeros((1, 2)))[1][0]
    assert (room[0] - room[1]) / 2 == pytest.approx(0.01 * OnnxPolicy(law(0.5))([SPOT]).item())


@pytest.mark.long
def test_models_that_differ_have_different_hashes():
    def slipping(test):
        return type(
            "Variant", (Slips,), {"slips": lambda _, x: test(x[1] - 0.4, x[2]) & (x[1] > 0.2)}
        )

    kinds = [WideWalker, Slips, SlipsByNan, NanTimesZero, Idle]
    kinds += map(
        slipping,
        [
            lambda a, b: a > 0,
            lambda a, b: a >= 0,
            lambda a, b: a < 0,
            lambda a, b: ~(a > 0),
            lambda a, b: (a > 0) & (b >= 0),
            lambda a, b: (a >= 0) & (b > 0),
            lambda a, b: (a > 0) == (b > 0),
            lambda a, b: a == b,
        ],
    )
    assert len({ClosedStep(kind()).sha256 for kind in kinds}) == len(kinds)


def with_pocket(*scaling, **constants):
    """The stable law, plus a kick on the spot that has passed through these nodes."""
    return file_of(
        node("Sub", "z", "spot", to="off"),
        node("Abs", "off", to="far"),
        node("Gemm", "far", "slope", "one", to="cone"),
        node("Relu", "cone", to="kick"),
        *scaling,
        node("Gemm", "z", "w", "scaled"),
        outputs=1,
        spot=SPOT,
        slope=[[-1e3], [-1e3]],
        one=1,
        w=[[GAIN], [0.15 - GAIN * GAIT_M_S]],
        **constants,
    )


def times(*factors, operator="Mul"):
    names = ["kick", *(f"times {i}" for i in range(len(factors) - 1)), "scaled"]
    nodes = [node(operator, names[i], f"factor {i}", to=names[i + 1]) for i in range(len(factors))]
    return with_pocket(*nodes, **{f"factor {i}": [each] for i, each in enumerate(factors)})


@pytest.mark.parametrize(
    "file",
    [
        times(1e9, 1e9, 1e9, 1e9, 1e-39, 1e3),
        times(1e-39, 1e9, 1e9, 1e9, 1e9, 1e3),
        times(1e-9, 1e-9, 1e-9, 1e-9, 3e38, 1e-2, operator="Div"),
        times(1e9, 1e9, 1e9, 1e9, 1e9, 1e-30, 1e-20),
    ],
    ids=["denormal weight", "denormal value", "denormal reciprocal", "overflow"],
)
def test_numbers_at_the_ends_of_float32_hide_no_kick(file):
    (rule,) = enclose_network(network_of(file), SPOT[None] - 1e-6, SPOT[None] + 1e-6)
    real = OnnxPolicy(file)([SPOT]).item()
    assert real - OnnxPolicy(law(0.5))([SPOT]).item() > 0.1
    assert np.isnan(rule.error) or abs(real - SPOT @ rule.weights - rule.offset) <= rule.error


def test_a_file_that_can_be_read_in_two_ways_is_refused():
    sparse, doubled = (onnx.load_model_from_string(times(0.0)) for _ in range(2))
    other = numpy_helper.from_array(np.float32([0.4]), "factor 0")
    places = numpy_helper.from_array(np.array([0]))
    sparse.graph.sparse_initializer.append(helper.make_sparse_tensor(other, places, [1]))
    value = doubled.graph.initializer.pop()
    doubled.graph.node.insert(0, node("Constant", to=value.name, value=value, value_float=0.4))
    for model in sparse, doubled:
        with pytest.raises(UnknownGraphError, match="ONNX's checker rejects it"):
            network_of(model.SerializeToString())
