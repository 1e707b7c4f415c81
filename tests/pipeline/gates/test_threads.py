"""JAX deadlocks on two cores if two threads solve batches of linear systems, as goals need."""

import threading
import time
from contextlib import nullcontext
from unittest.mock import MagicMock

import pytest

from pipeline.commands import certify as certification
from pipeline.gates import run
from pipeline.gates.verdict import Gate
from pipeline.runs.policy import Policy


@pytest.fixture
def in_jax():
    """Makes stand-ins for work in JAX, and lists for each call whether it ran alone."""
    busy = threading.Lock()

    def stand_in(result=None):
        def work(*_):
            stand_in.alone.append(got := busy.acquire(blocking=False))
            time.sleep(0.2)
            if got:
                busy.release()
            return result

        return work

    stand_in.alone = []
    return stand_in


def test_the_gates_use_jax_in_one_thread_at_a_time(in_jax, monkeypatch):
    monkeypatch.setattr(run, "model_gates", in_jax([]))
    monkeypatch.setattr(run, "warm_ups", in_jax([]))
    monkeypatch.setattr(run, "prepared_gate", in_jax(in_jax(Gate("proof", 1, ">=", 1))))
    monkeypatch.setattr(run, "twin_gates", lambda *_: [])
    run.run_gates(MagicMock(), MagicMock(), MagicMock())
    assert in_jax.alone == [True] * 4


def test_certifying_uses_jax_in_one_thread_at_a_time(in_jax, monkeypatch):
    prover = MagicMock(prepare=in_jax(), warm_ups=in_jax([]), certify=in_jax(MagicMock()))
    monkeypatch.setattr("pipeline.gates.proof.prover.Prover", lambda *_: prover)
    monkeypatch.setattr("cluster.compile_cache.use_compile_cache", MagicMock())
    monkeypatch.setattr(certification, "connected", nullcontext)
    monkeypatch.setattr(certification.cluster, "run_tasks", MagicMock())
    monkeypatch.setattr(certification, "problem_of_policy", MagicMock())
    certification.certify_policy(MagicMock(Policy, onnx=b"", manifest={}), None, [], None)
    assert in_jax.alone == [True] * 3


def test_the_proof_begins_beside_the_twins_last_task(monkeypatch):
    order = []

    def run_tasks(function, arguments, on_done):
        for count, argument in enumerate(arguments, 1):
            function(argument)
            on_done(count)
        return arguments

    def prove(*_):
        order.append("proof")
        return Gate("proof", 1, ">=", 1)

    monkeypatch.setattr(run, "model_gates", lambda *_: [])
    monkeypatch.setattr(run, "warm_ups", lambda *_: [])
    monkeypatch.setattr(run, "prepared_gate", lambda *_: prove)
    monkeypatch.setattr(run, "twin_gates", lambda *given: given[-1](order.append, "abc") and [])
    run.run_gates(MagicMock(), MagicMock(), run_tasks, overlap=True)
    assert order[:4] == ["a", "b", "proof", "c"]
