"""A proof of stability for a run, a bundle or a bare file, with nothing written."""

import operator
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cluster
from pipeline.gates.proof.certificate import MALFORMED, Certificate
from pipeline.gates.verdict import GATES_FILE, read_record
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import Policy, kind_of, open_policy, problem_of_policy
from pipeline.training.workers import connected
from robot.errors import BadInputError, RefusedError

_TIME_LIMIT = "gates.certificate.time_limit_s"


def certify_policy(
    location: str | Policy,
    source: str | None,
    overrides: Sequence[str],
    address: str | None,
    check: bool = False,
) -> Certificate:
    """`source` replaces the policy's own config.

    With `check`, the bundle's own certificate is proved again, and nothing is fitted.
    """
    policy = open_policy(location, unfinished=not check)
    stored = _to_check(policy, source, overrides) if check else None
    with connected(address):
        # JAX is imported only now, while Ray starts.
        from cluster.compile_cache import use_compile_cache
        from pipeline.gates.proof.prover import Prover

        use_compile_cache()
        prover = Prover(problem_of_policy(policy, source, overrides), policy.onnx)
        if stored is not None:
            return prover.check(stored, cluster.run_tasks)
        warm_ups = prover.warm_ups()  # not beside `prepare`: two threads in JAX can deadlock
        with ThreadPoolExecutor(1, thread_name_prefix="proof") as thread:
            prepared = thread.submit(prover.prepare)
            cluster.run_tasks(operator.call, warm_ups)
            prepared.result()
        return _with_stored_trials(prover.certify(cluster.run_tasks), policy)


def _to_check(policy: Policy, source: str | None, overrides: Sequence[str]) -> Certificate:
    if source or any(each.partition("=")[0].strip() != _TIME_LIMIT for each in overrides):
        raise BadInputError(
            f"a certificate is checked on its own model, so only {_TIME_LIMIT} can be changed"
        )
    record = policy.manifest.get("certificate")
    if not record or not policy.manifest.get("config"):
        raise BadInputError(
            f"{policy.location} holds no certificate to check. A run gets one from its gates, "
            "and `zdp certify` without --check makes a new one."
        )
    if kind_of(policy.location) == "run":
        with RunFolder.read_only(policy.location) as run:
            if (read_record(run.path) or {}).get("certificate", record) != record:
                raise RefusedError(f"the certificate in {GATES_FILE} is not the bundle's")
    try:
        stored = Certificate.from_json(record)
        stored.facts()
    except MALFORMED as error:
        raise RefusedError(f"the certificate of {policy.location} is damaged: {error!r}") from error
    return stored


def _with_stored_trials(found: Certificate, policy: Policy) -> Certificate:
    """No trials are run here. What the gates measured is kept, if it was of this very claim."""
    stored, own = policy.manifest.get("certificate") or {}, found.as_json()
    same = ("verdict", "policy_sha256", "model_sha256", "claim", "disturbed")
    if any(stored.get(key) != own[key] for key in same):
        return found
    return replace(found, on_twin=stored.get("on_twin"))
