"""`zdp.train`, `zdp.promote`, `zdp.evaluate` and `zdp.certify`.

Each imports its stage inside `borrowed_process`, since importing Ray and JAX sets variables.
"""

from collections.abc import Sequence

from pipeline.api.arguments import (
    Location,
    Overrides,
    as_location,
    as_settings,
    check_number,
    check_strings,
    check_switches,
    location_or_none,
)
from pipeline.api.callers_process import borrowed_process
from pipeline.api.results import Evaluation, Run, check_ended_well, run_of
from pipeline.proof.certificate import Certificate
from pipeline.registry import Registry
from pipeline.registry.permissions import Permissions
from pipeline.retraining import plan_training
from pipeline.stored_policy import Policy
from pipeline.training.progress import note
from pipeline.training.stopping import interruptible


def train(
    config: Location | None = None,
    *,
    run_dir: Location | None = None,
    overrides: Overrides = None,
    promote: bool = True,
    registry: Location = "registry",
    channel: str = "stable",
    workers: int | None = None,
    address: str | None = None,
    loosen_gates: bool = False,
    from_run: Location | None = None,
    logs: Sequence[Location] = (),
) -> Run:
    """Train a policy, gate it and publish it, as `zdp train` does. Progress goes to stderr.

    Calls of `train`, `promote`, `evaluate` and `certify` from several threads take turns.

    Args:
        config: A preset ("archer", "paper", "cartpole" or "rabbit") or a TOML file. By default it
            is "archer", or else the config of `from_run`.
        run_dir: The run's folder or URL. A run that is there resumes. By default it is a folder
            under runs/ that is named after the config.
        overrides: Config keys to change, such as `{"train.steps": 200}`. Nested dicts work too,
            and so does a list of "key=value". The value of "system.source" or "robot" may be a
            class, even one that a notebook defines.
        promote: False stops after the export, with no gates and no report.
        registry: The folder or URL to publish to. It is made on first use.
        channel: The channel that robots follow.
        workers: The number of gradient workers. By default, as many as fit.
        address: A Ray cluster, as HOST:PORT or "auto". By default it is the Ray that this process
            has joined, which is left running, or else a private one that ends with the call.
        loosen_gates: Allow looser limits than the channel has now.
        from_run: A run whose policy to start from. Training stops when the held-out loss levels.
        logs: With `from_run`, flight logs to fit the model to first.

    Returns:
        The run, which the other functions take in place of a path.

    Raises:
        BadInputError: An argument, the config or the system cannot be used.
        GatesRefusedError: A gate refused. The error's `run` has every verdict.
        RefusedError: The registry refused, for example because a limit is looser.
        KeyboardInterrupt: It was interrupted. The steps so far are saved, and the same call
            resumes from them.
        ZdpError: Anything else failed. The message names the cause.
    """
    check_strings(channel=channel, address=address or "")
    check_switches(promote=promote, loosen_gates=loosen_gates)
    source, folder = location_or_none(config, "config"), location_or_none(run_dir, "run_dir")
    earlier = location_or_none(from_run, "from_run")
    files = [
        as_location(log, "logs") for log in (logs if isinstance(logs, list | tuple) else [logs])
    ]
    if workers is not None:
        check_number(workers, "workers", 1, 4096)
    target, allowed = Registry(as_location(registry, "registry")), Permissions(loosen_gates)
    with borrowed_process(), interruptible():
        from pipeline.job import is_temporary, run_job

        plan = plan_training(source, as_settings(overrides), folder, workers, earlier, files)
        result = run_job(plan, target if promote else None, channel, address, note, allowed)
        return check_ended_well(run_of(result, target, channel, is_temporary(__file__)))


def promote(
    run: Location,
    *,
    overrides: Overrides = None,
    registry: Location = "registry",
    channel: str = "stable",
    address: str | None = None,
    loosen_gates: bool = False,
    reinstate: bool = False,
) -> Run:
    """Gate a run's newest checkpoint, and publish it if it passes, as `zdp promote` does.

    Args:
        run: What `train` returned, or a run's folder or URL.
        overrides: Config keys to change for this promotion alone, as for `train`. Keys that the
            weights depend on cannot change.
        registry: The folder or URL to publish to. It is made on first use.
        channel: The channel that robots follow.
        address: A Ray cluster, as for `train`.
        loosen_gates: Allow looser limits than the channel has now.
        reinstate: Allow weights that a rollback withdrew.

    Returns:
        The run, with its gates and the version that it was published as.

    Raises:
        BadInputError: An argument cannot be used, or the run has no checkpoint.
        GatesRefusedError: A gate refused. The error's `run` has every verdict.
        RefusedError: The registry refused, for example because the weights were withdrawn.
        ZdpError: Anything else failed. The message names the cause.
    """
    check_strings(channel=channel, address=address or "")
    check_switches(loosen_gates=loosen_gates, reinstate=reinstate)
    location, settings = as_location(run, "run"), as_settings(overrides)
    target = Registry(as_location(registry, "registry"))
    allowed = Permissions(loosen_gates, reinstate, superseded=True)
    with borrowed_process(), interruptible():
        from pipeline.job import is_temporary, promote_run

        result = promote_run(location, settings, target, channel, address, note, allowed)
        return check_ended_well(run_of(result, target, channel, is_temporary(__file__)))


def evaluate(
    policy: Location,
    *,
    config: Location | None = None,
    overrides: Overrides = None,
    registry: Location | None = None,
    channel: str = "stable",
    address: str | None = None,
) -> Evaluation:
    """Run the gates on a policy, as `zdp evaluate` does. Nothing is published or changed.

    Args:
        policy: A run, a bundle or an ONNX file, or what `train` or `load_policy` returned.
        config: A preset or a TOML file to gate by. By default it is the policy's own, and
            "archer" for a bare file.
        overrides: Config keys to change, as for `train`.
        registry: If given, the policy is also compared with this registry's bundle on `channel`.
        channel: The channel to compare with.
        address: A Ray cluster, as for `train`.

    Returns:
        The verdict of every gate. A gate that fails is a result and no error, so look at `passed`.

    Raises:
        BadInputError: An argument cannot be used, or the policy does not fit the config.
        RefusedError: The bundle is damaged.
        ZdpError: Anything else failed. The message names the cause.
    """
    check_strings(channel=channel, address=address or "")
    location, settings = as_location(policy, "policy"), as_settings(overrides)
    source, rival = location_or_none(config, "config"), location_or_none(registry, "registry")
    with borrowed_process(), interruptible():
        from pipeline.evaluation import evaluate_policy

        subject = policy if isinstance(policy, Policy) else location
        found = evaluate_policy(subject, source, settings, rival, channel, address)
    return Evaluation(location, *found)


def certify(
    policy: Location,
    *,
    config: Location | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    check: bool = False,
) -> Certificate:
    """Prove that a policy's file is stable on its model, as `zdp certify` does. Nothing is changed.

    Args:
        policy: A run, a bundle or an ONNX file, or what `train` or `load_policy` returned.
        config: A preset or a TOML file with the model. By default it is the policy's own, and
            "archer" for a bare file.
        overrides: Config keys to change, such as those of `gates.certificate`.
        address: A Ray cluster, as for `train`.
        check: Prove the certificate that the run or bundle holds, and fit nothing. It takes no
            `config`, and no other override than the time limit.

    Returns:
        The certificate. "refuted" and "undecided" are results and no errors, so look at `verdict`.

    Raises:
        BadInputError: An argument cannot be used, or the policy does not fit the config.
        RefusedError: The bundle is damaged, or the file has an operator that cannot be bounded.
        ZdpError: Anything else failed. The message names the cause.
    """
    check_strings(address=address or "")
    check_switches(check=check)
    location, settings = as_location(policy, "policy"), as_settings(overrides)
    source = location_or_none(config, "config")
    with borrowed_process(), interruptible():
        from pipeline.certification import certify_policy

        subject = policy if isinstance(policy, Policy) else location
        return certify_policy(subject, source, settings, address, check)
