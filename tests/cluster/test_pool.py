"""The pool and plain tasks on a real cluster: a head with 4 CPUs and one logical GPU."""

import ast
import operator
import os
import socket
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import psutil
import pytest
import ray

from cluster import (
    Batch,
    ClusterError,
    GradientPool,
    WorkerRequest,
    connect,
    run_before_training,
    run_tasks,
)
from tests.cluster.nodes import REPO, LoopbackCluster, wait_until
from tests.cluster.toy import (
    Reporter,
    ToyTask,
    WideToy,
    no_preparation,
    pretend_gpu,
    square_unless_cued,
    sum_here,
)

pytestmark = pytest.mark.long

BATCH = Batch(size=43, shard_size=4)
# Large enough to travel through the object store, as the real weights do.
WEIGHTS = np.linspace(-1, 1, 40_000, dtype=np.float32)


@pytest.fixture(scope="module")
def nodes():
    with (
        LoopbackCluster(takes_jobs=False, python_path=str(REPO)) as nodes,
        pytest.MonkeyPatch.context() as patch,
    ):
        # Ray is to keep believing in a silent node, so that only the pool can get round one.
        nodes.environment["RAY_health_check_failure_threshold"] = "1000"
        nodes.add_node(cpus=4, gpus=1)
        for name, value in nodes.variables.items():
            patch.setenv(name, value)
        patch.setattr(ray._private.ray_constants, "ENABLE_RAY_CLUSTER", False)
        with connect(nodes.address) as nodes.connection:
            yield nodes


@pytest.fixture
def pool_of(nodes, tmp_path):
    @contextmanager
    def make(task=None, preparation=no_preparation, **request):
        notes = []
        request = WorkerRequest(**request)
        with GradientPool(nodes.connection, BATCH, request, notes.append, preparation) as pool:
            pool.notes = notes
            pool.load(task or ToyTask(tmp_path))
            yield pool

    return make


def check_step(pool, step):
    weights = WEIGHTS * step
    got, expected = pool.sum_batch(weights, step), sum_here(ToyTask(), BATCH, weights, step)
    assert got.gradient.tobytes() == expected.gradient.tobytes()
    assert got.loss == expected.loss
    assert got.status_counts[0] == BATCH.size


def losses(pool):
    return [note for note in pool.notes if note.startswith("lost")]


def step_until(pool, condition, what):
    steps = iter(range(100, 10**6))
    wait_until(lambda: check_step(pool, next(steps)) or condition(), what)


def test_shards_of_a_dead_or_lagging_worker_are_redone_and_counted_once(pool_of, tmp_path):
    # With five, the weights go through the object store.
    with pool_of(workers=5, cpus_per_worker=0.5, hang_timeout_s=600) as pool:
        pool.wait_for_workers(5)
        check_step(pool, 1)
        (tmp_path / "2-20").write_text("die")
        check_step(pool, 2)
        step_until(pool, lambda: losses(pool) and pool.workers == 5, "the worker is replaced")

        (tmp_path / "3-0").write_text("wait")
        check_step(pool, 3)
        assert (tmp_path / "3-0.obeyed").exists()
        # Its answer now comes during later steps, and is for weights that are gone.
        (tmp_path / "go on").touch()
        for step in range(4, 30):
            check_step(pool, step)
        assert len(losses(pool)) == 1


def test_the_only_worker_is_replaced_when_it_hangs_and_given_up_when_it_keeps_dying(
    pool_of, tmp_path
):
    with pool_of(workers=1, hang_timeout_s=2) as pool:
        check_step(pool, 1)
        (tmp_path / "2-8").write_text("wait")
        check_step(pool, 2)
        assert "stopped answering" in losses(pool)[0]
        (tmp_path / "3-0").write_text("always die")
        with pytest.raises(ClusterError, match=r"3 times in a row.*no worker is left"):
            check_step(pool, 3)


def test_an_exception_in_the_task_ends_the_step_with_its_message(pool_of, tmp_path):
    (tmp_path / "1-4").write_text("raise")
    with pool_of(workers=1) as pool, pytest.raises(ClusterError) as raised:
        check_step(pool, 1)
    assert str(raised.value) == "worker 1 failed: ArithmeticError: the toy was told to fail"


def test_relays_give_the_same_bits_through_the_loss_of_a_worker_or_a_relay(
    nodes, pool_of, tmp_path
):
    with pool_of(workers=3, team_size=2) as pool:
        step_until(pool, lambda: pool.workers == 3, "all have joined")
        (tmp_path / "2-40").write_text("die")
        check_step(pool, 2)
        step_until(pool, lambda: any("lost worker" in n for n in pool.notes), "the loss is told")

        relays = []
        for process in nodes.nodes[0].processes():
            with suppress(psutil.Error):
                relays += [process] * "".join(process.cmdline()).startswith("ray::Relay")
        assert len(relays) == 2
        (tmp_path / "relay").write_text(str(relays[0].pid))
        (tmp_path / "3-0").write_text("kill relay")
        check_step(pool, 3)
        step_until(pool, lambda: any("lost the relay" in n for n in pool.notes), "that is told")
        step_until(pool, lambda: pool.workers == 3, "the team is back")


def test_two_workers_share_a_gpu_that_a_cpu_worker_cannot_see(pool_of, tmp_path):
    request = {"workers": 3, "gpu_workers": 2, "gpus_per_worker": 0.5, "cpus_per_worker": 0.5}
    with pool_of(Reporter(tmp_path), pretend_gpu, **request) as pool:
        pool.wait_for_workers(3)
        check_step(pool, 1)
        wait_until(lambda: "GPU" not in ray.available_resources(), "the GPU is taken")
    wait_until(lambda: ray.available_resources().get("GPU") == 1, "the GPU is given back")
    host = socket.gethostname()
    assert sorted(note for note in pool.notes if "runs on" in note) == [
        f"worker 1 runs on GPU 0 of {host} (Toy 100)",
        f"worker 2 runs on GPU 0 of {host} (Toy 100)",
        f"worker 3 runs on the CPU of {host}",
    ]
    seen = [ast.literal_eval(path.read_text()) for path in tmp_path.glob("*.env")]
    devices = sorted((env["JAX_PLATFORMS"], env["CUDA_VISIBLE_DEVICES"]) for env in seen)
    assert devices == [("cpu", ""), ("cuda,cpu", "0"), ("cuda,cpu", "0")]
    for env in seen:
        assert (env["PJRT_NPROC"], env["JAX_DEFAULT_MATMUL_PRECISION"]) == ("1", "highest")
        if env["CUDA_VISIBLE_DEVICES"]:
            assert env["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
            assert float(env["XLA_CLIENT_MEM_FRACTION"]) < 0.5


@pytest.mark.parametrize(("workers", "gpu_workers"), [(1, 1), (2, 2), (2, 1)])
def test_a_gpu_does_its_shards_in_one_launch_for_the_same_sums(
    pool_of, tmp_path, workers, gpu_workers
):
    request = {"workers": workers, "gpu_workers": gpu_workers, "gpus_per_worker": 0.5}
    with pool_of(WideToy(tmp_path), pretend_gpu, **request) as pool:
        pool.wait_for_workers(workers)
        check_step(pool, 1)
    counts = [int(path.name.split()[2]) for path in tmp_path.glob("1 *")]
    assert len(counts) == gpu_workers and (sum(counts) == BATCH.size) == (workers == gpu_workers)
    wait_until(lambda: ray.available_resources().get("GPU") == 1, "the GPU is given back")


def test_a_gpu_that_only_ray_believes_in_ends_the_run_with_advice(pool_of):
    # Where there is a device but no CUDA build of JAX, it "cannot be used".
    expected = r"GPU 0 of .* (not visible to JAX|cannot be used).*no worker is left.*`cuda` extra"
    with pool_of(gpu_workers=1) as pool, pytest.raises(ClusterError, match=expected):
        check_step(pool, 1)
    assert not any("runs on" in note for note in pool.notes)


def test_a_team_whose_cuda_does_not_start_leaves_the_work_to_the_other_team(pool_of):
    def break_cuda():
        if ray.get_gpu_ids():
            import jax

            # As on a node with a device. JAX then tries its CUDA backend, and raises.
            jax._src.hardware_utils.has_visible_nvidia_gpu = lambda: True

    # The GPU worker is alone behind its relay.
    with pool_of(preparation=break_cuda, workers=3, gpu_workers=1, team_size=2) as pool:
        step_until(pool, lambda: "going on without" in "".join(pool.notes), "it is given up")
        check_step(pool, 1)
    (given_up,) = [note for note in pool.notes if "going on without" in note]
    assert "Unable to initialize backend 'cuda'" in given_up


def test_a_gpu_that_fails_in_a_step_is_a_lost_worker_but_a_faulty_task_is_not(pool_of, tmp_path):
    (tmp_path / "1-8").write_text("fail in XLA")
    (tmp_path / "2-8").write_text("raise")
    with pool_of(preparation=pretend_gpu, gpu_workers=1) as pool:
        check_step(pool, 1)
        with pytest.raises(ClusterError, match="worker 1 failed: ArithmeticError"):
            check_step(pool, 2)
    (loss,) = losses(pool)
    assert "CUDA_ERROR_ECC_UNCORRECTABLE" in loss


def test_a_request_that_fits_nowhere_says_so_and_times_out(pool_of):
    expected = "2 workers are waiting for 64 CPU and 1 GPU each; the cluster has 4 CPU"
    with (
        pool_of(gpu_workers=2, cpus_per_worker=64, start_timeout_s=0.5) as pool,
        pytest.raises(ClusterError, match=expected),
    ):
        check_step(pool, 1)


def test_a_task_that_cannot_be_pickled_is_refused(pool_of):
    with pytest.raises(ClusterError, match="cannot be sent"), pool_of((n for n in ()), workers=1):
        pass


def test_tasks_return_in_order_through_a_death_and_name_a_failure(nodes, tmp_path):
    arguments = [(tmp_path, number) for number in range(3)]
    (tmp_path / "1-0").write_text("die")
    assert run_tasks(square_unless_cued, arguments) == [0, 1, 4]
    assert (tmp_path / "1-0.obeyed").exists()
    (tmp_path / "2-0").write_text("raise")
    with pytest.raises(ClusterError, match="task 3 of 3 failed: ArithmeticError"):
        run_tasks(square_unless_cued, arguments)


def test_a_task_that_never_ends_meets_the_deadline(nodes):
    def forever(_):
        os.read(os.pipe()[0], 1)

    with pytest.raises(ClusterError, match="no task finished within 1 s"):
        run_tasks(forever, [0], timeout_s=1)


def test_a_worker_leaves_a_node_whose_gpu_is_bad_for_a_good_one(nodes, pool_of):
    bad = [node["NodeID"] for node in ray.nodes()]
    with pool_of(preparation=partial(pretend_gpu, except_on=bad), gpu_workers=1) as pool:
        wait_until(lambda: "GPU" not in ray.available_resources(), "it is on the bad node")
        # With one CPU, it is too small for the next test's workers.
        nodes.add_node(cpus=1, gpus=1)
        wait_until(lambda: ray.cluster_resources()["GPU"] == 2, "the good node has joined")
        check_step(pool, 1)
    assert len(losses(pool)) == 1


# Last, because it leaves a silent node behind.
def test_a_node_that_arrives_is_taken_on_and_its_silence_stalls_nothing(nodes, pool_of):
    with pool_of(cpus_per_worker=4, hang_timeout_s=600) as pool:
        check_step(pool, 1)
        assert pool.workers == 1
        node = nodes.add_node(cpus=4)
        step_until(pool, lambda: pool.workers == 2, "the new node works")
        check_step(pool, 2)
        node.freeze()
        for step in range(3, 20):
            check_step(pool, step)
        assert all(node["Alive"] for node in ray.nodes())


def test_tasks_before_training_run_although_the_workers_hold_every_cpu(pool_of):
    with pool_of(workers=4) as pool:
        pool.wait_for_workers(4)
        assert os.getpid() not in run_before_training(operator.call, [os.getpid] * 2)
