"""ONNX files as bytes: reading one whole, and finding the policy that it holds."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import TensorProto, helper, numpy_helper
from onnx.checker import ValidationError
from onnx.external_data_helper import load_external_data_for_model
from onnx.shape_inference import InferenceError, infer_shapes

from robot.errors import BadInputError
from robot.policy import OnnxPolicy, open_session
from robot.text import read_bytes

RANDOM_FILE = (
    "The file draws random numbers, so no result about it can be repeated. "
    "Export the policy's deterministic action."
)
_PROBES = 16


def read_onnx(path: Path) -> bytes:
    """The file's bytes. Weights that it keeps in files beside it are brought inside."""
    stored = read_bytes(path)
    try:
        model = onnx.load_model_from_string(stored)
    except DecodeError:
        return stored  # onnxruntime has a format of its own, and explains a file that is neither
    before = model.SerializeToString()
    try:
        load_external_data_for_model(model, str(path.resolve().parent))
    except (ValidationError, OSError, ValueError) as error:
        raise BadInputError(
            f"cannot read the weights that belong beside {path}: {error}"
        ) from error
    whole = model.SerializeToString()
    return stored if whole == before else whole


def described_in(file: bytes, key: str) -> Any:
    """The JSON value that zdp's export put in the file's metadata, or None."""
    with suppress(DecodeError, ValueError, RecursionError):
        for entry in onnx.load_model_from_string(file).metadata_props:
            if entry.key == key:
                return json.loads(entry.value)
    return None


def has_several_outputs(file: bytes) -> bool:
    """Raises BadInputError if onnxruntime cannot load it."""
    return len(open_session(file).get_outputs()) > 1


def with_one_output(file: bytes, width: int | None = None) -> bytes:
    """The file as `OnnxPolicy` takes it, from [batch, n] to [batch, m]. Such a file stays as it is.

    Of several outputs, the one that is `width` wide is kept. With no width, the outputs that are
    one number, such as a critic's value, are left out. An input of shape [n] becomes one row.
    """
    try:
        model = onnx.load_model_from_string(file)
    except DecodeError:
        return file
    graph, weights = model.graph, {each.name for each in model.graph.initializer}
    inputs = [each for each in graph.input if each.name not in weights]
    if len(inputs) != 1 or not graph.output:
        return file
    rank = len(_shape(inputs[0]))
    if len(graph.output) == 1 and rank != 1:
        return file
    if len(graph.output) > 1:
        chosen = _chosen_output(model, rank, width)
        for at in reversed(range(len(graph.output))):
            if graph.output[at].name != chosen:
                del graph.output[at]
    if rank == 1 and isinstance(_shape(inputs[0])[0], int):
        _as_one_row(graph, inputs[0], graph.output[0])
    return bytes(model.SerializeToString())


def _shape(value: onnx.ValueInfoProto) -> list[int | str]:
    return [each.dim_value or each.dim_param or "?" for each in value.type.tensor_type.shape.dim]


def _chosen_output(model: onnx.ModelProto, rank: int, width: int | None) -> str:
    outputs = infer_shapes(model, data_prop=True).graph.output
    rows = {
        each.name: _shape(each)[-1]
        for each in outputs
        if each.type.tensor_type.elem_type == TensorProto.FLOAT and len(_shape(each)) == rank > 0
    }
    fitting = [name for name, size in rows.items() if size == width or (not width and size != 1)]
    if len(fitting) == 1 or len(rows) == 1:
        return str((fitting or list(rows))[0])
    listed = ", ".join(f"{each.name!r} of shape {_shape(each)}" for each in outputs)
    raise BadInputError(
        f"the file has the outputs {listed}, and {'several' if fitting else 'none'} of them could "
        f"be the policy's{f' {width} numbers' if width else ''}: export it with the action alone"
    )


def _as_one_row(graph: onnx.GraphProto, z: onnx.ValueInfoProto, eta: onnx.ValueInfoProto) -> None:
    def reshape(old: str, new: str, shape: list[int]) -> list[onnx.NodeProto]:
        name, value = f"shape of {new}", numpy_helper.from_array(np.array(shape, np.int64))
        constant = helper.make_node("Constant", [], [name], value=value)
        return [constant, helper.make_node("Reshape", [old, name], [new])]

    first = reshape(f"row of {z.name}", z.name, [-1])
    nodes = [*first, *graph.node, *reshape(eta.name, f"row of {eta.name}", [1, -1])]
    del graph.node[:]
    graph.node.extend(nodes)
    for value in (z, eta):
        shape = [1, *(_shape(value)[-1:] or [1])]
        kind = value.type.tensor_type.elem_type
        value.CopyFrom(helper.make_tensor_value_info(f"row of {value.name}", kind, shape))


def with_open_batch(file: bytes) -> bytes:
    """A file that declares one row, without that limit, if it then answers each row as before.

    PyTorch exports such files by default, and a row at a time is many times as slow. Only the
    declared shapes change. They were true for one row, so there it is the same calculation.
    """
    with suppress(DecodeError, BadInputError, ValidationError, InferenceError):
        model, policy = onnx.load_model_from_string(file), OnnxPolicy(file)
        graph, weights = model.graph, {each.name for each in model.graph.initializer}
        ends = [each for each in (*graph.input, *graph.output) if each.name not in weights]
        if any(_shape(each)[:1] != [1] for each in ends):
            return file
        # onnxruntime relies on declared shapes, so false ones must stay, for a proof to refuse.
        onnx.checker.check_model(model, full_check=True)
        del graph.value_info[:]
        for each in ends:
            each.type.tensor_type.shape.dim[0].dim_param = "batch"
        opened, z = bytes(model.SerializeToString()), _probes(policy)
        if np.allclose(OnnxPolicy(opened)(z), policy(z), rtol=1e-5, atol=1e-6):
            return opened
    return file


def _probes(policy: OnnxPolicy) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(_PROBES, policy.input_size))


def draws_random_numbers(policy: OnnxPolicy) -> bool:
    """Whether it answers the same inputs in two ways."""
    z = _probes(policy)
    return not np.array_equal(policy(z), policy(z), equal_nan=True)


def is_foreign(file: bytes) -> bool:
    """Whether another tool than zdp wrote it."""
    try:
        return bool(onnx.load_model_from_string(file).producer_name != "zdp")
    except DecodeError:
        return True


def policy_identity(file: bytes) -> str:
    """The SHA-256 of the file without its metadata: one graph with one set of weights.

    For an export that has no metadata, this is the hash of the file itself.
    """
    try:
        model = onnx.load_model_from_string(file)
    except DecodeError as error:
        raise BadInputError(f"the policy is not an ONNX file: {error}") from error
    model.ClearField("metadata_props")
    return hashlib.sha256(model.SerializeToString()).hexdigest()
