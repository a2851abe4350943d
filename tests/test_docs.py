"""Every example in the README, the docs, the docstrings and the notebooks runs as shown."""

import doctest
import gc
import importlib
import os
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import nbclient
import nbformat
import pytest
from jupyter_client import KernelManager
from support import slow_after

import jaxvi

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
MODULES = ["jaxvi", *(module.name for module in pkgutil.walk_packages(jaxvi.__path__, "jaxvi."))]


@pytest.mark.parametrize("page", slow_after(1, PAGES), ids=lambda page: page.name)
def test_page(page, capsys, tmp_path, monkeypatch):
    """A page's examples run in order, and print what a comment or a text block after them shows."""
    text = page.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    names = {} if page.name == "README.md" else {"jax": jax, "jnp": jnp, "jaxvi": jaxvi}
    for block, shown in re.findall(EXAMPLE, text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
        jax.effects_barrier()
        printed = capsys.readouterr().out
        for promised in re.findall(r"^print\(.*\)  # (.*)", block, re.MULTILINE):
            assert promised in printed.splitlines()
        for part in shown.split("\n...\n"):
            assert " ".join(part.split()) in " ".join(printed.split())


@pytest.mark.slow
def test_docstrings():
    """An exported class is found in the module that exports it."""
    names = {"jax": jax, "jnp": jnp, "jaxvi": jaxvi}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=names) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, so that they share its imports and compilations."""
    manager = KernelManager()
    manager.start_kernel(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"})
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
@pytest.mark.timeout(900)
def test_notebook(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    afresh = f"import gc; gc.set_threshold{gc.get_threshold()}\n%reset -f"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))

    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    stored = pictures()
    nbclient.execute(notebook, km=kernel, timeout=600)
    assert pictures() == stored > 0
