"""`python -m jaxvi`, and what importing the package does."""

import pytest
from support import run_python

from jaxvi.__main__ import main


@pytest.mark.slow
def test_the_main_job():
    result = run_python("-W", "error::DeprecationWarning:jaxvi", "-m", "jaxvi", "--n=16")
    assert result.returncode == 0, result.stderr
    for expected in ("-639.952", "97.191", "0.033474", "1,000 of 1,000", "instances/s", "device"):
        assert expected in result.stdout


def test_an_unsolved_instance_fails_the_job(capsys):
    assert (
        main(["--n", "12", "--beta", "1e-4", "--count", "9", "--method", "newton", "--seed", "1"])
        == 1
    )
    assert "of 9 converged" in capsys.readouterr().err


@pytest.mark.parametrize(
    "option", ["--n=0", "--beta=nan", "--count=x", "--method=lemke", "--seed=-1", "--what"]
)
def test_a_bad_option_gets_one_line(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([option])
    (line,) = capsys.readouterr().err.splitlines()
    assert option.split("=")[0] in line


def test_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "--beta" in capsys.readouterr().out


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxvi
assert (dict(jax.config.values), dict(os.environ)) == before
assert not {"pyamg", "matplotlib", "numba", "optax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr
