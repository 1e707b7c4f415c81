"""How `zdp train` and `zdp promote` end."""

import shlex

from pipeline.api.results import check_ended_well, run_of
from pipeline.changes import changes_text
from pipeline.cli.options import DEFAULT_CHANNEL, DEFAULT_REGISTRY, print_json
from pipeline.job import JobResult, is_temporary
from pipeline.registry import Registry


def finish(result: JobResult, registry: Registry, channel: str, as_json: bool) -> None:
    """Say where things are and what to run next. Raises RefusedError if a gate refused."""
    run = run_of(result, registry, channel, is_temporary(__file__))
    if as_json:
        print_json(run.as_json())
    else:
        if run.changes:
            print(f"\n{changes_text(run.changes)}")
        print(f"\n{run!r}")
        if run.pull_command:
            print(f"\nPull it with:\n  {run.pull_command}")
        elif not run.gates:
            words = ["zdp", "promote", run.location]
            if registry.location != Registry(DEFAULT_REGISTRY).location:
                words += ["--registry", registry.location]
            if channel != DEFAULT_CHANNEL:
                words += ["--channel", channel]
            print(f"\nGate and publish it with:\n  {shlex.join(words)}")
    check_ended_well(run)
