"""`zdp.train`, `zdp.promote`, `zdp.evaluate` and `zdp.certify`.

Each imports its stage inside `borrowed_process`, since importing Ray and JAX sets variables.
"""

import os
from collections.abc import Sequence

from pipeline.api.arguments import (
    Location,
    Name,
    Overrides,
    Switch,
    Workers,
    as_settings,
    checked,
    location_or_none,
    policy_or_path,
)
from pipeline.api.callers_process import borrowed_process
from pipeline.commands.results import Evaluation, Run, check_ended_well
from pipeline.gates.proof.certificate import Certificate
from pipeline.registry import Registry
from pipeline.runs.planning import plan_training
from pipeline.runs.stopping import interruptible


@checked
def train(
    config: Location | None = None,
    *,
    run_dir: Location | None = None,
    overrides: Overrides = None,
    promote: Switch = True,
    registry: Location = "registry",
    channel: Name = "stable",
    workers: Workers | None = None,
    address: Name | None = None,
    loosen_gates: Switch = False,
    from_run: Location | None = None,
    logs: Location | Sequence[Location] = (),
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
        from_run: A run whose policy to start from. Training ends once the loss stops falling.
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
    source, folder = location_or_none(config), location_or_none(run_dir)
    earlier = location_or_none(from_run)
    files = list(map(os.fsdecode, [logs] if isinstance(logs, str | os.PathLike) else logs))
    with borrowed_process(), interruptible():
        from pipeline.commands.promote import Destination
        from pipeline.commands.train import run_job

        to = Destination(Registry(os.fsdecode(registry)), channel, loosen_gates)
        plan = plan_training(source, as_settings(overrides), folder, workers, earlier, files)
        return check_ended_well(run_job(plan, to, address, promote))


@checked
def promote(
    run: Location,
    *,
    overrides: Overrides = None,
    registry: Location = "registry",
    channel: Name = "stable",
    address: Name | None = None,
    loosen_gates: Switch = False,
    reinstate: Switch = False,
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
    with borrowed_process(), interruptible():
        from pipeline.commands.promote import Destination, promote_run

        target = Registry(os.fsdecode(registry))
        to = Destination(target, channel, loosen_gates, reinstate, superseded=True)
        return check_ended_well(promote_run(os.fsdecode(run), as_settings(overrides), to, address))


@checked
def evaluate(
    policy: Location,
    *,
    config: Location | None = None,
    overrides: Overrides = None,
    registry: Location | None = None,
    channel: Name = "stable",
    address: Name | None = None,
) -> Evaluation:
    """Run the gates on a policy, as `zdp evaluate` does. Nothing is published or changed.

    Args:
        policy: A run, a bundle or an ONNX file, or what `train` or `load_policy` returned. A run
            means its bundle, or its newest checkpoint if it has no bundle yet.
        config: A preset or a TOML file to gate by. By default it is the policy's own, and
            "archer" for a bare file.
        overrides: Config keys to change, as for `train`.
        registry: If given, the policy is also compared with this registry's bundle on `channel`.
        channel: The channel to compare with.
        address: A Ray cluster, as for `train`.

    Returns:
        The verdict of every gate. A failed gate raises no exception, so check `passed`.

    Raises:
        BadInputError: An argument cannot be used, or the policy does not fit the config.
        RefusedError: The bundle is damaged.
        ZdpError: Anything else failed. The message names the cause.
    """
    settings = as_settings(overrides)
    source, rival = location_or_none(config), location_or_none(registry)
    with borrowed_process(), interruptible():
        from pipeline.commands.evaluate import evaluate_policy

        return evaluate_policy(policy_or_path(policy), source, settings, rival, channel, address)


@checked
def certify(
    policy: Location,
    *,
    config: Location | None = None,
    overrides: Overrides = None,
    address: Name | None = None,
    check: Switch = False,
) -> Certificate:
    """Prove that a policy's file is stable on its model, as `zdp certify` does. Nothing is changed.

    Args:
        policy: A run, a bundle or an ONNX file, or what `train` or `load_policy` returned. A run
            means its bundle, or its newest checkpoint if it has no bundle yet.
        config: A preset or a TOML file with the model. By default it is the policy's own, and
            "archer" for a bare file.
        overrides: Config keys to change, such as those of `gates.certificate`.
        address: A Ray cluster, as for `train`.
        check: Prove the certificate that the run or bundle holds, and fit nothing. It takes no
            `config`, and no other override than the time limit.

    Returns:
        The certificate. "refuted" and "undecided" raise no exception, so check `verdict`.

    Raises:
        BadInputError: An argument cannot be used, or the policy does not fit the config.
        RefusedError: The bundle is damaged, or the file has an operator that cannot be bounded.
        ZdpError: Anything else failed. The message names the cause.
    """
    settings = as_settings(overrides)
    source = location_or_none(config)
    with borrowed_process(), interruptible():
        from pipeline.commands.certify import certify_policy

        return certify_policy(policy_or_path(policy), source, settings, address, check)
