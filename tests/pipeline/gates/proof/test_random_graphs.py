"""Random ONNX graphs, from every operator that has a bound, against onnxruntime.

ZDP_RANDOM_ROUNDS=50 tries fifty times as many, and `pytest -s` prints the counts.
"""

from collections import Counter

import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper

from pipeline.gates.proof.onnx_graph import UnknownGraphError, network_of
from pipeline.gates.proof.onnx_operators import KNOWN, ON_CONSTANTS
from robot.policy import OnnxPolicy
from tests.zdp_core.proof.test_random_programs import POINTS, ROUNDS, boxes_and_points
from zdp_core.proof import network_bounds

GRAPHS, WIDTHS = 120, (3, 20)
EXTREME = (
    0,
    -0.0,
    1e-45,
    -1e-39,
    1e-30,
    -1e-20,
    1e-9,
    90,
    -1e4,
    2e9,
    3e38,
    np.inf,
    -np.inf,
    np.nan,
)
OF_ONE = ("Abs", "Exp", "Identity", "Log", "Neg", "Reciprocal", "Relu", "Sigmoid", "Softplus")


class RandomGraph:
    """Mostly a chain. Each tensor is [batch, width], and is known by its name and that width."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.opset = int(rng.choice([7, 9, 13, 17, 17, 24]))
        self.nodes, self.weights, self.widths = [], [], {"z": 3}
        ways = [way for name, way in vars(RandomGraph).items() if name.startswith("by_")]
        ways += [RandomGraph.by_curve, RandomGraph.by_arithmetic, RandomGraph.by_product] * 2
        x = "z"
        for _ in range(rng.integers(1, 7)):
            x, width = ways[rng.integers(len(ways))](self, x, self.widths[x])
            self.widths[x] = width
        if self.widths[x] != 3:
            x = self.add("MatMul", x, self.numbers(self.widths[x], 3))
        z, eta = (helper.make_tensor_value_info(n, TensorProto.FLOAT, ["N", 3]) for n in ("z", x))
        graph = helper.make_graph(self.nodes, "random", [z], [eta], self.weights)
        opsets = [helper.make_opsetid("", self.opset)]
        self.file = helper.make_model(graph, ir_version=8, opset_imports=opsets).SerializeToString()

    def add(self, operator, *operands, outputs=1, **settings):
        names = [each if isinstance(each, str) else self.constant(each) for each in operands]
        results = [f"value {len(self.nodes)}.{i}" for i in range(outputs)]
        self.nodes.append(helper.make_node(operator, names, results, **settings))
        return results[-1]

    def constant(self, values):
        tensor = numpy_helper.from_array(np.asarray(values), f"constant {len(self.weights)}")
        if self.opset >= 9 and self.rng.random() < 0.2:
            return self.add("Constant", value=tensor)
        self.weights.append(tensor)
        return tensor.name

    def numbers(self, *shape):
        rng, luck = self.rng, self.rng.random()
        usual = rng.normal(size=shape) / np.sqrt(shape[0] if shape else 1)
        if luck < 0.15:
            usual = usual * rng.choice(EXTREME[:10])
        elif luck < 0.25:
            usual = np.where(rng.random(shape) < 0.3, rng.choice(EXTREME), usual)
        return np.float32(usual)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def other(self, width):
        """An earlier tensor of this width, or constants that broadcast to it."""
        if self.rng.random() < 0.5:
            return self.pick(*(name for name, each in self.widths.items() if each == width))
        return self.numbers(*self.pick((), (1,), (width,), (1, width)))

    def with_indices(self, operator, x, since, outputs=1, settings=None, **indices):
        """They are attributes before one opset, and inputs from then on."""
        if self.opset < since:
            return self.add(operator, x, outputs=outputs, **indices, **settings or {})
        arrays = map(np.array, indices.values())
        return self.add(operator, x, *arrays, outputs=outputs, **settings or {})

    def by_curve(self, x, width):
        return self.add(self.pick(*OF_ONE, "Sqrt", "Tanh"), x), width

    def by_activation(self, x, width):
        name = self.pick("Elu", "Selu", "LeakyRelu", *["Swish"] * 3 * (self.opset >= 24))
        return self.add(name, x, **self.pick({}, {"alpha": float(self.numbers())})), width

    def by_gate(self, x, width):
        return self.add("Mul", x, self.add("Sigmoid", x)), width

    def by_arithmetic(self, x, width):
        name = self.pick("Add", "Sub", "Mul", "Div", *("Max", "Min") * (self.opset > 7))
        other = self.other(width)
        return self.add(name, *self.pick((x, other), (other, x))), width

    def by_constant(self, x, width):
        exponent = np.float32(self.pick(2, 3, 0.5, -1, 0.3))
        return self.add(*self.pick(("Pow", x, exponent), ("PRelu", x, self.numbers(width)))), width

    def by_clip(self, x, width):
        low, high = self.numbers(), self.pick(self.numbers(), np.float32(np.inf))
        if self.opset < 11:
            low, high = np.sort(np.nan_to_num([low, high]))
            return self.add("Clip", x, min=float(low), max=float(high)), width
        return self.add("Clip", x, self.pick(low, ""), high), width

    def by_product(self, x, width):
        new, turned = self.pick(*WIDTHS), self.pick(0, 1)
        matrix = self.numbers(width, new)
        if self.rng.random() < 0.4:
            return self.add("MatMul", x, matrix), new
        scales = {name: float(self.pick(1, self.numbers())) for name in ("alpha", "beta")}
        bias = self.other(new) if new == width else self.numbers(new)
        return self.add(
            "Gemm", x, matrix.T if turned else matrix, bias, transB=turned, **scales
        ), new

    def by_constant_branch(self, x, width):
        weights = self.add("Transpose", self.numbers(width, 3))
        fixed = self.add("Tanh", self.add("MatMul", self.add("Neg", self.numbers(1, 3)), weights))
        return self.add("Sub", x, fixed), width

    def by_picking(self, x, width):
        both = self.add("Concat", *self.pick((x, "z"), ("z", x)), axis=1)
        return self.pick(
            lambda: self.add("Gather", both, self.rng.integers(-3, width, 3), axis=1),
            lambda: self.with_indices("Slice", both, 10, starts=[-4], ends=[-1], axes=[1]),
            lambda: self.with_indices("Split", both, 13, 2, {"axis": 1}, split=[width, 3]),
        )(), 3

    def by_reshaping(self, x, width):
        x = self.with_indices("Unsqueeze", self.add("Cast", x, to=TensorProto.FLOAT), 13, axes=[2])
        x = self.add("Transpose", x, perm=[0, 2, 1])
        return self.pick(
            lambda: self.with_indices("Squeeze", x, 13, axes=[1]),
            lambda: self.add("Flatten", x),
            lambda: self.add("Reshape", x, np.array([-1, width])),
        )(), width

    def by_shape(self, x, width):
        if self.opset < 13:
            return self.by_curve(x, width)
        shape, one = self.add("Shape", x), numpy_helper.from_array(np.float32([0.5]))
        places = self.add("Range", *map(np.int64, (0, width, 1)))
        mask = self.add("Where", self.add("Equal", places, np.int64(1)), *np.float32([2, -1]))
        first = self.add("Expand", self.add("Gather", x, np.array([0]), axis=1), shape)
        total = self.add("Add", self.add("ConstantOfShape", shape, value=one), first)
        return self.add("Add", x, self.add("Mul", total, mask)), width


def compare(seed):
    with np.errstate(all="ignore"):
        file = RandomGraph(seed).file
        try:
            network = network_of(file)
        except UnknownGraphError as error:
            assert "a number beyond" in str(error), (seed, error)
            return Counter(refused=1)
        lower, upper, points = boxes_and_points(np.random.default_rng(seed))
        policy = OnnxPolicy(file)
        etas = np.stack([policy(each) for each in points])
        etas[0, :32] = [policy(row[None])[0] for row in points[0, :32]]
        counts = Counter(graphs=1, values=etas.size)
        for eta, rule in zip(
            etas.T, network_bounds.enclose_network(network, lower, upper), strict=True
        ):
            miss = abs(eta.T - (points * np.transpose(rule.weights)).sum(axis=-1) - rule.offset)
            bounded = np.isfinite(rule.error)
            for point, box in np.argwhere(bounded & ~(miss <= rule.error)):
                raise AssertionError((seed, points[point, box], eta[box, point], rule.error[box]))
            close = rule.error < 1e-2 * (1 + abs(eta[:, 0]))
            counts.update(bounded=POINTS * int(bounded.sum()), close=POINTS * int(close.sum()))
    return counts


def test_the_graphs_use_every_operator_that_has_a_bound():
    with np.errstate(all="ignore"):
        used = {node.op_type for seed in range(GRAPHS) for node in RandomGraph(seed).nodes}
    assert used == {*KNOWN, *ON_CONSTANTS}


@pytest.mark.long
def test_no_output_of_a_random_graph_is_outside_its_bounds(monkeypatch):
    counts = Counter()
    for seed in range(ROUNDS * GRAPHS):
        # Compiling a graph whole takes seconds, so few are, and only in a long run.
        monkeypatch.setattr(network_bounds, "_MOST_NODES_COMPILED", 64 * (seed % 150 == 149))
        counts += compare(seed)
    print(dict(counts))
    assert counts["refused"] < counts["graphs"] / 5 and counts["close"] > counts["values"] / 2
