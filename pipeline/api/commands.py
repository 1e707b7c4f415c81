"""The functions of `zdp` that do what its commands do.

Those that need Ray import their stage inside `borrowed_process`, since importing Ray and JAX sets
variables.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pipeline.api.arguments import (
    Hops,
    Impulse,
    Location,
    Logger,
    Name,
    Overrides,
    Seed,
    Switch,
    Workers,
    as_settings,
    checked,
    location_or_none,
    policy_or_path,
)
from pipeline.api.callers_process import borrowed_process, environment_kept
from pipeline.commands import simulate as simulation
from pipeline.commands.results import Evaluation, Run, check_ended_well
from pipeline.commands.simulate import Simulation
from pipeline.gates.proof.certificate import Certificate
from pipeline.registry import Registry
from pipeline.runs.folder import RunFolder
from pipeline.runs.policy import Policy, needs_export, newest_policy, open_policy
from pipeline.runs.retraining import plan_training
from pipeline.runs.stopping import interruptible
from pipeline.twin import Conditions
from robot.errors import BadInputError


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
    publish: Switch = True,
    on_step: Logger | None = None,
) -> Run:
    """Train a policy, gate it and publish it, as `zdp train` does. Progress goes to stderr.

    Calls of `train`, `promote`, `evaluate` and `certify` from several threads take turns.

    Args:
        config: A preset ("archer", "paper", "cartpole", "rabbit" or "humanoid") or a TOML file. By
            default it is "archer", or else the config of `from_run`.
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
        logs: With `from_run`, flight logs to fit the twin and the model to first.
        publish: False runs the gates and writes the report, and does not touch the registry.
        on_step: Called after each training step with a dict of its numbers, as in metrics.jsonl.
            It suits `tune.report` or `wandb.log`. If it raises, the step is saved and the run ends.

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

        to = Destination(Registry(os.fsdecode(registry)), channel, loosen_gates, publishes=publish)
        plan = plan_training(source, as_settings(overrides), folder, workers, earlier, files)
        return check_ended_well(run_job(plan, to, address, promote, on_step))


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
    publish: Switch = True,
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
        publish: False runs the gates and writes the report, and does not touch the registry.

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
        to = Destination(
            target, channel, loosen_gates, reinstate, superseded=True, publishes=publish
        )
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
    settings, source = as_settings(overrides), location_or_none(config)
    with borrowed_process(), interruptible():
        from pipeline.commands.certify import certify_policy

        return certify_policy(policy_or_path(policy), source, settings, address, check)


@checked
def load_policy(policy: Location, *, newest: Switch = False) -> Policy:
    """Read a policy as a function. It runs the exported file, as the robot does.

    Args:
        policy: What `train` returned, or the path of a run, a bundle or an ONNX file. A run may
            also be at a URL, and gives the policy in its bundle. One that was interrupted before
            its first export gives its newest checkpoint.
        newest: Take a run's newest checkpoint, even if the run has an older bundle.

    Returns:
        psi, where `psi(z)` takes one z or a batch, of any float type.

    Raises:
        BadInputError: There is no policy there.
        RefusedError: The bundle is damaged.
    """
    location = policy_or_path(policy)
    with environment_kept():
        if isinstance(location, Policy) or not needs_export(location, newest):
            return open_policy(location)
    with borrowed_process(), RunFolder.read_only(location) as run:
        return newest_policy(run)


@checked
def simulate(
    scenario: Name,
    law: Location | Callable[[np.ndarray], ArrayLike] | None = None,
    *,
    config: Location | None = None,
    overrides: Overrides = None,
    seed: Seed = 0,
    exact: Switch = False,
    randomise: Switch = False,
    hops: Hops = 3000,
    push: Impulse | None = None,
    animation: Location | None = None,
    view: Switch = False,
) -> Simulation:
    """Run one scenario on the robot's twin, as `zdp simulate` does.

    Args:
        scenario: Its name. ARCHER has "setpoint", "square", "pushes", "treadmill", "stairs",
            "rough", "beam" and "endurance". RABBIT, like any `MujocoTwin`, has "setpoint",
            "pushes", "slope", "rough" and "endurance". A humanoid also has "turning".
        law: What `train` or `load_policy` returned; the path of a run, a bundle or an ONNX file;
            a baseline's name, such as "raibert", "lqr", "clipped", "round" or "ilqr"; or a
            function from one z to one eta. A function that indexes z as a batch, as in
            `z[:, 0]`, is given [n, inputs] and returns [n, outputs]. By default it is "round" for
            ARCHER, "clipped" for RABBIT, and "search" for a humanoid.
        config: A preset or a TOML file. By default it is the policy's own, or else "archer".
        overrides: Config keys to change, as for `train`.
        seed: Seeds the noise and every other random draw.
        exact: Control from the true state, with no sensor noise.
        randomise: Draw the robot's parameters at random.
        hops: The length of the endurance scenario, in steps.
        push: The largest push of that scenario, in N s. By default the twin's own.
        animation: A GIF file to write the last minute to.
        view: Watch it in MuJoCo's viewer.

    Returns:
        The verdict and the twin's record of the trial. A fall is a result and no error.

    Raises:
        BadInputError: An argument cannot be used or would have no effect, the robot has no twin,
            or the controller does not fit it.
        RefusedError: The bundle is damaged.
    """
    conditions = Conditions(int(seed), exact, randomise, int(hops), push and float(push), view)
    source, gif = location_or_none(config), location_or_none(animation)
    chosen: str | Policy | _Function | None = None
    if law is not None:
        chosen = policy_or_path(law) if isinstance(law, str | os.PathLike) else _Function(law)
    with environment_kept():
        settings, path = as_settings(overrides), None if gif is None else Path(gif)
        result = simulation.simulate(scenario, chosen, source, settings, conditions, animation=path)
    if gif is not None:
        result.write_animation(gif)
    return result


class _Function:
    """A user's function as a twin's law, which takes a batch."""

    def __init__(self, function: Callable[[np.ndarray], ArrayLike]) -> None:
        self._function, self._takes_batch = function, False
        self._has_answered = False

    def __str__(self) -> str:
        return getattr(self._function, "__name__", type(self._function).__name__)

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        if not self._takes_batch:
            try:
                return np.array([np.atleast_1d(self._ask(z)) for z in batch])
            except IndexError:
                if self._has_answered:
                    raise
                self._takes_batch = True
        return self._ask(batch)

    def _ask(self, z: np.ndarray) -> np.ndarray:
        answer = self._function(z.copy())
        self._has_answered = True
        # Otherwise None would become NaN, and a missing `return` would pass for a fall.
        if np.asarray(answer).dtype.kind in "OSUc":
            raise BadInputError(f"the law {self} must return real numbers, and gave {answer!r}")
        return np.asarray(answer, float)
