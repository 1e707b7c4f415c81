"""A sweep: gated, unpublished runs side by side on one Ray cluster, and a table of their gates."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import psutil

import cluster
from cluster.drivers import run_drivers
from pipeline.commands.promote import Destination
from pipeline.commands.results import Sweep, SweptRun, stored_run
from pipeline.config import config_from_dict
from pipeline.config.robots import trained_for
from pipeline.config.tables import without
from pipeline.config.user_code import known_classes, remember_class
from pipeline.pages.page import is_report_text
from pipeline.progress import note
from pipeline.registry import Registry
from pipeline.runs.combinations import Combination, combinations
from pipeline.runs.config import check_same_run
from pipeline.runs.folder import RunFolder
from pipeline.runs.layout import check_outlives_job
from pipeline.runs.outputs import BUNDLE_FOLDER, REPORT_FILE
from pipeline.runs.planning import FREE_KEYS
from pipeline.storage import Store
from pipeline.training.workers import connected
from robot.bundle import MANIFEST_FILE
from robot.errors import BadInputError, ZdpError

# A run's trainer, its worker and its tasks, at their largest.
_RUN_MEMORY_BYTES = 3 * 2**30


def run_sweep(
    source: str,
    varied: Mapping[str, Sequence[str]],
    overrides: Sequence[str],
    folder: str,
    address: str | None,
) -> Sweep:
    """Finished runs are only read, and the others resume. One that fails stops no other."""
    check_outlives_job(folder, "--dir")
    every, store = combinations(source, varied, overrides, folder), Store(folder)
    _check_can_write_report(store)
    rows = [_finished(each) for each in every]
    if waiting := [each for each, row in zip(every, rows, strict=True) if row is None]:
        trained = iter(_train_all(waiting, len(every), address))
        rows = [row or next(trained) for row in rows]
    done = [row for row in rows if row]
    return Sweep(done, _write_report(store, [row.location for row in done if row.run]))


def check_no_errors(sweep: Sweep) -> Sweep:
    """Raise ZdpError if a run did not reach its gates."""
    if errors := [f"{row.location}: {row.error}" for row in sweep.rows if row.error]:
        count = f"{len(errors)} of {len(sweep.rows)} runs ended in an error"
        raise ZdpError("\n".join([f"{count}. The others are kept.", *errors]))
    return sweep


def _finished(combination: Combination) -> SweptRun | None:
    """Raises BadInputError if the folder holds a run with another config."""
    values, plan = combination
    if not Store(plan.location).exists(REPORT_FILE):
        return None
    with RunFolder.read_only(plan.location) as run:
        stored, wanted = config_from_dict(run.config).as_tables(), plan.config.as_tables()
        check_same_run(stored, wanted, FREE_KEYS, run.location)
        found, gated_under = stored_run(run), None
        with suppress(FileNotFoundError):
            gated_under = json.loads((run.path / BUNDLE_FOLDER / MANIFEST_FILE).read_bytes())
    unchanged = without(stored, ["cluster"]) == without(wanted, ["cluster"])
    at_end = found.gates and found.step >= plan.config.train.steps
    current = gated_under is not None and gated_under["step"] == found.step
    return SweptRun(values, plan.location, found) if unchanged and at_end and current else None


def _train_all(waiting: Sequence[Combination], total: int, address: str | None) -> list[SweptRun]:
    """The CPUs are shared out evenly, unless the config asks for a number of workers."""
    done = total - len(waiting)

    def tell(row: SweptRun) -> None:
        nonlocal done
        done += 1
        note(f"{done} of {total}: {row.location}: {row.error or row.verdict}")

    names = [trained_for(each.plan.config.as_tables()) for each in waiting]
    asked = waiting[0].plan.config.cluster
    with connected(address) as connection:
        connection.wait()
        room = len(cluster.WorkerRequest(0, asked.cpus_per_worker).shapes())
        memory = psutil.virtual_memory().available // _RUN_MEMORY_BYTES
        at_once = max(
            1, min(len(waiting), room // max(asked.workers, asked.gpu_workers, 1), memory)
        )
        note(f"Training {len(waiting)} of {total} runs, {at_once} at a time")
        train = partial(_train, max(1, room // at_once), known_classes(names))
        return run_drivers(train, waiting, at_once, tell)


def _train(workers: int, classes: Sequence[type], combination: Combination) -> SweptRun:
    """One Ray task. `classes` are those that exist only in the caller's process."""
    from pipeline.commands.train import run_job

    values, plan = combination
    for each in classes:
        remember_class(each)
    if not (plan.config.cluster.workers or plan.config.cluster.gpu_workers):
        share = plan.config.cluster.model_copy(update={"workers": workers})
        plan = replace(plan, config=plan.config.model_copy(update={"cluster": share}))
    try:
        run = run_job(plan, Destination(Registry("registry"), "stable", publishes=False), None)
    except ZdpError as error:
        return SweptRun(values, plan.location, None, str(error))
    return SweptRun(values, plan.location, run)


def _check_can_write_report(store: Store) -> None:
    if store.folder and store.folder.exists() and not store.folder.is_dir():
        raise BadInputError(f"--dir {store.location} is a file")
    if store.exists("config.toml") and store.exists("metrics.jsonl"):
        raise BadInputError(f"--dir {store.location} is a run. Give the sweep a folder of its own.")
    if store.exists(REPORT_FILE) and not is_report_text(store.read(REPORT_FILE)):
        raise BadInputError(f"{store.location}/{REPORT_FILE} is not a report, and would be lost")


def _write_report(store: Store, locations: Sequence[str]) -> str | None:
    from pipeline.commands.report import page_of_runs

    if not locations:
        return None
    html, _ = page_of_runs(locations, in_brief=True)
    _check_can_write_report(store)
    store.write(REPORT_FILE, html)
    return f"{store.location}/{REPORT_FILE}"
