"""examples/notebook.ipynb in a real Jupyter kernel, and then a Ray task and an interrupt."""

import ast
import html

import nbformat
import pytest
from nbclient import NotebookClient

from tests.pipeline.commands import zdp
from tests.zdp.programs import ROOT

pytestmark = pytest.mark.long

IN_A_RAY_TASK = """
import cluster, ray

@ray.remote(num_cpus=0)
def elsewhere(overrides):
    run = zdp.train(run_dir="runs/task", overrides=overrides, promote=False, workers=1)
    return zdp.load_policy(run).manifest["system"]

with cluster.connect() as connection:
    connection.wait()
    name = ray.get(elsewhere.remote(cart | {"train.steps": 3}))
name, [each["step"] for each in steps] == list(range(1, 201))
"""
INTERRUPTED = """
import os, signal

def press_stop(numbers):
    if numbers["step"] == 7:
        os.kill(os.getpid(), signal.SIGINT)

zdp.train(run_dir="runs/stopped", overrides=cart, on_step=press_stop, publish=False)
"""
AFTERWARDS = """
stopped = zdp.open_run("runs/stopped")
stopped.step, stopped.gates, zdp.load_policy(stopped).manifest["step"]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("notebook")


@pytest.fixture(scope="module")
def shown(folder):
    """What each code cell showed last."""
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", 4)
    notebook.cells += map(nbformat.v4.new_code_cell, (IN_A_RAY_TASK, INTERRUPTED, AFTERWARDS))
    notebook.cells[-2].metadata.tags = ["raises-exception"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT))
        patch.setenv("IPYTHONDIR", str(folder / "ipython"))
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    return [cell.outputs[-1] for cell in notebook.cells[1:] if cell.get("outputs")]


def value(output):
    return ast.literal_eval(output.data["text/plain"])


def test_a_class_of_the_notebook_is_gated_reported_and_swept_but_not_published(shown, folder):
    run, report, sweep, later = shown[:4]
    assert "convergence" in run.data["text/html"] and "FAIL" not in run.data["text/html"]
    assert "has not been published" in html.unescape(report.data["text/html"])
    assert sweep.data["text/html"].count("passed") == 2
    loss, speed = value(later)
    assert loss < 1e-3 and speed < 0
    assert not (folder / "registry").exists()


def test_the_class_also_works_in_the_users_own_ray_task(shown):
    assert value(shown[4]) == ("cart", True)


def test_an_interrupt_prints_one_line_and_leaves_a_policy(shown):
    (line,) = shown[5].traceback
    assert line.startswith("Interrupted. Step 7 is saved") and "\n" not in line
    assert value(shown[6]) == (7, [], 7)


def test_a_command_says_that_it_lacks_the_class(shown, folder):
    assert "defined in a notebook" in zdp("report", "runs/cart", cwd=folder, expect=2).stderr
