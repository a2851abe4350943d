"""Batches over several devices and hosts."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import run_python

SCRIPT = Path(__file__).with_name("devices_script.py")
ISOLATE = ["unshare", "--map-root-user", "--net", "--uts"]


@pytest.mark.slow
def test_four_devices():
    result = run_python(SCRIPT, "one_host")
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_two_hosts_on_loopback():
    if not shutil.which("unshare") or subprocess.run([*ISOLATE, "true"]).returncode:
        pytest.skip("needs a network namespace, to keep the two hosts on loopback")
    command = [*ISOLATE, sys.executable, SCRIPT, "two_hosts"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
