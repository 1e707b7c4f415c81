"""What `zdp check-gpu` makes of the workers' gradients, and of a cluster with no GPU."""

import numpy as np
import pytest

from cluster.shards import Sums
from pipeline.bench.gpu import Steps, as_text, compare
from tests.pipeline.commands import zdp


def steps(*gradients):
    counts = np.array([8, 0, 0, 0, 0, 0])
    return Steps([Sums(np.float32(each), np.float32(1), counts) for each in gradients], 0.004)


CPU = steps([3, 4], [6, 8])


def test_rounding_passes_and_is_measured():
    gpu = steps([3, 4.0005], [6, 8])
    result = compare(gpu, gpu, CPU, 8)
    assert result["passed"] and result["worst_gradient_error"] == pytest.approx(1e-4, rel=0.01)
    assert "4.0 ms, 2,000 samples/s" in as_text(result)


@pytest.mark.parametrize(
    ("gpu", "again"),
    [
        (steps([3, 4], [6, 9]),) * 2,
        (steps([3, 4], [6, np.nan]),) * 2,
        (CPU, steps([3, 4], [6, 8.000001])),
    ],
)
def test_one_wrong_step_or_one_changed_bit_fails(gpu, again):
    assert not compare(gpu, again, CPU, 8)["passed"]


@pytest.mark.long
def test_a_cluster_with_no_gpu_is_told_so_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert "no node of this Ray cluster has" in zdp("check-gpu", cwd=tmp_path, expect=2).stderr
