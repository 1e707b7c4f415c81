#!/usr/bin/env python3
"""Pull a verified policy onto the robot. `--help` lists the flags."""

import os
import sys


def _import_this_folder_as_robot() -> None:
    """Make `import robot` find this folder, whatever it is called and wherever it lies."""
    folder = os.path.dirname(os.path.realpath(__file__))
    # Python puts a script's folder on the path, where our modules would hide others of their name.
    sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != folder]
    import importlib.util

    spec = importlib.util.spec_from_file_location("robot", os.path.join(folder, "__init__.py"))
    assert spec is not None and spec.loader is not None
    sys.modules["robot"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["robot"])


if __name__ == "__main__":
    _import_this_folder_as_robot()
    import warnings

    # cryptography says so on every start, and a lab cannot act on it.
    warnings.filterwarnings("ignore", message="Python 3.* is no longer supported")
    try:
        from robot.delivery.command import main

        sys.exit(main())
    except ModuleNotFoundError as error:
        requirements = os.path.join(os.path.dirname(os.path.realpath(__file__)), "requirements.txt")
        sys.exit(f"error: {error}. Install what {requirements} lists.")
