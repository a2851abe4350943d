"""Runs `system_worker.py` under the system's Python, where Debian installs PETSc and Siconos."""

import glob
import os
import pickle
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

_PYTHON = os.environ.get("JAXVI_PEER_PYTHON", "/usr/bin/python3")
_MODULES = {"PETSc": "petsc4py.PETSc", "Siconos": "siconos.numerics"}


def _environment() -> dict[str, str]:
    environment = dict(os.environ)
    found = sorted(glob.glob("/usr/lib/petscdir/petsc*/*-real"))
    if found and "PETSC_DIR" not in environment:
        environment.update(PETSC_DIR=found[-1], PYTHONPATH=f"{found[-1]}/lib/python3/dist-packages")
    return environment


def is_installed(peer: str) -> bool:
    command = [_PYTHON, "-c", f"import {_MODULES[peer]}"]
    return (
        os.path.exists(_PYTHON)
        and not subprocess.run(command, env=_environment(), capture_output=True).returncode
    )


def _plain(value: Any) -> Any:
    """Arrays as lists: the two Pythons may have NumPy versions that cannot share pickles."""
    return np.asarray(value).tolist() if hasattr(value, "shape") else value


def run(task: str, *arguments: Any, callbacks: dict[str, Callable[..., Any]] | None = None) -> Any:
    """Call a task of the worker, and answer its calls back. None if it crashed."""
    command = [_PYTHON, str(Path(__file__).with_name("system_worker.py"))]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=_environment()
    ) as worker:
        message: Any = task, [_plain(argument) for argument in arguments]
        while True:
            pickle.dump(message, worker.stdin)
            worker.stdin.flush()
            try:
                name, value = pickle.load(worker.stdout)
            except EOFError:
                return None
            if name == "result":
                return value
            message = _plain(callbacks[name](np.array(value)))
