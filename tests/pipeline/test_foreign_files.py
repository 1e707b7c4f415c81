"""Files as other tools export them: several outputs, one row, and random numbers."""

import numpy as np
import onnx
import pytest

import zdp
from pipeline.commands.evaluate import evaluate_policy
from pipeline.gates.verdict import Gate
from pipeline.onnx_file import with_one_output, with_open_batch
from robot.errors import BadInputError
from robot.policy import OnnxPolicy
from tests.robot.bundles import raibert_onnx

Z = np.random.default_rng(0).normal(size=(5, 4)).astype(np.float32)
STORED_MODEL = ["hopper.model.calibrate=false"]
W = -np.kron([[0.1], [0.25]], np.eye(2))
GAINS = ", ".join(map(str, W.ravel()))


def written(folder, signature, body):
    model = onnx.parser.parse_model(
        f'<ir_version: 8, opset_import: ["": 17]> policy {signature} '
        f"<float[4, 2] w = {{{GAINS}}}, float[4, 1] v = {{1, 2, 3, 4}}, float s = {{0.001}}> "
        f"{{ {body} }}"
    )
    onnx.save(model, folder / "theirs.onnx")
    return folder / "theirs.onnx"


FILES = {
    "critic": (
        "(float[N, 4] z) => (float[N, 1] value, float[N, 2] eta)",
        "value = MatMul(z, v) eta = MatMul(z, w)",
    ),
    "one row": ("(float[4] z) => (float[2] eta)", "eta = MatMul(z, w)"),
    "one row and a critic": (
        "(float[4] z) => (float[1] value, float[2] eta)",
        "value = MatMul(z, v) eta = MatMul(z, w)",
    ),
}
FEATURES = "(float[N, 4] z) => (float[N, 4] h, float[N, 2] eta)", "h = Tanh(z) eta = MatMul(z, w)"
NOISY = (
    "(float[N, 4] z) => (float[N, 2] eta)",
    "mean = MatMul(z, w) e = RandomUniformLike(mean) noise = Mul(e, s) eta = Add(mean, noise)",
)


@pytest.mark.parametrize("kind", FILES)
def test_the_action_is_found_though_the_robot_would_not_take_the_file(tmp_path, kind):
    path = written(tmp_path, *FILES[kind])
    np.testing.assert_allclose(zdp.load_policy(path)(Z), Z @ W, atol=1e-6)
    with pytest.raises(BadInputError):
        OnnxPolicy(path.read_bytes())


def test_the_width_picks_the_output_and_a_doubt_is_refused(tmp_path):
    path = written(tmp_path, *FEATURES)
    picked = OnnxPolicy(with_one_output(path.read_bytes(), 4))
    np.testing.assert_allclose(picked(Z), np.tanh(Z), atol=1e-6)
    with pytest.raises(BadInputError, match=r"'h' of shape.*'eta' of shape.*none of them"):
        with_one_output(path.read_bytes(), 3)
    with pytest.raises(BadInputError, match="several of them"):
        zdp.load_policy(path)(Z)
    assert with_one_output(raibert_onnx(), 2) == raibert_onnx()


@pytest.mark.parametrize(
    ("body", "opens"),
    [
        ("eta = MatMul(z, w)", True),
        ("one = Softmax<axis = 0>(z) m = Mul(one, z) eta = MatMul(m, w)", False),
    ],
)
def test_a_file_for_one_row_runs_in_batches_unless_it_would_mix_them(tmp_path, body, opens):
    file = written(tmp_path, "(float[1, 4] z) => (float[1, 2] eta)", body).read_bytes()
    assert (with_open_batch(file) != file) == opens
    np.testing.assert_allclose(OnnxPolicy(with_open_batch(file))(Z), Z @ W, atol=1e-6)


@pytest.mark.parametrize("parts", [FEATURES, NOISY], ids=["two outputs", "noisy"])
def test_a_simulation_runs_the_action_and_says_if_it_is_random(tmp_path, parts):
    found = zdp.simulate("endurance", written(tmp_path, *parts), overrides=STORED_MODEL, hops=2)
    said = ["draws random numbers" in str(each) for each in (found, found.as_json())]
    assert found.outcome.upright and said == [parts is NOISY] * 2


@pytest.mark.parametrize(
    ("parts", "failing", "said"),
    [
        (FEATURES, "invariance_error", "not optimal for this config's cost"),
        (FILES["one row"], "convergence", "takes (x in m, y in m, vx in m/s, vy in m/s)"),
        (FILES["critic"], "zero_at_origin", "psi(z) - psi(0)"),
        (NOISY, "convergence", "draws random numbers"),
    ],
)
def test_no_training_is_advised_for_a_file_that_zdp_did_not_train(
    tmp_path, monkeypatch, parts, failing, said
):
    monkeypatch.setattr(
        "pipeline.commands.evaluate.run_gates", lambda *_: [Gate(failing, 1, "<=", 0)]
    )
    path = str(written(tmp_path, *parts))
    (advice,) = evaluate_policy(path, None, STORED_MODEL, None, "stable", None).advice
    assert said in advice.cause and not advice.changes
