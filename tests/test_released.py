"""What release 0.1.0 promised. `released/` holds its signatures, and objects that it pickled."""

import ast
import dataclasses
import graphlib
import inspect
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import shifted

import jaxvi
import jaxvi.plot
from jaxvi.__main__ import METHODS, _parse

RELEASED = Path(__file__).with_name("released")


@pytest.mark.parametrize("line", (RELEASED / "signatures.txt").read_text().splitlines())
def test_every_call_still_binds_the_same_way(line):
    name = line.partition("(")[0]
    module, _, attribute = name.rpartition(".")
    assert attribute in eval(module).__all__
    promised = eval("lambda " + line[len(name) + 1 : -1] + ": 0", {**vars(jaxvi), "inf": np.inf})
    old, new = (list(inspect.signature(fn).parameters.values()) for fn in (promised, eval(name)))
    by_name = {p.name: p for p in new}
    for place, parameter in enumerate(old):
        now = by_name[parameter.name] if parameter.kind >= parameter.KEYWORD_ONLY else new[place]
        assert (now.name, now.kind, now.default) == (
            parameter.name,
            parameter.kind,
            parameter.default,
        )
    added = [p for p in new if p.name not in {p.name for p in old}]
    assert all(p.default is not p.empty for p in added)


def test_numbers_fields_and_flags():
    statuses = "CONVERGED MAX_STEPS STALLED DIVERGED NONFINITE INVALID_PROBLEM"
    assert [jaxvi.Status[name] for name in statuses.split()] == list(range(6))
    kinds = "NONE START NEWTON SMOOTHED PROXIMAL SPLITTING RESTART"
    assert [jaxvi.StepKind[name] for name in kinds.split()] == list(range(7))
    sol = jaxvi.solve(lambda x: x, jaxvi.Zero(), 1.0, equalities=lambda x: x, history=True, tol=1)
    assert sol.stats._fields == ("newton_steps", "global_steps", "f_evals")
    assert sol.multipliers._fields == ("inequalities", "equalities")
    assert sol.history._fields == ("residual", "step_size", "kind")
    flags = _parse(["-n", "3", "--beta", "2", "--count", "4", "--method", "newton", "--seed", "5"])
    assert vars(flags) == {"n": 3, "beta": 2, "count": 4, "method": "newton", "seed": 5}
    assert vars(_parse(["--n", "50"])) == {
        "n": 50,
        "beta": 0.01,
        "count": 1000,
        "method": "auto",
        "seed": 0,
    }
    names = """auto proximal-newton newton line-search-newton hybrid-fb hybrid-dr hybrid-pp
    newton-dr forward-backward douglas-rachford projection-proximal"""
    assert set(names.split()) <= set(METHODS)


def test_pickles_load_and_work():
    stored = pickle.loads((RELEASED / "objects.pickle").read_bytes())
    sol = stored["solution"].check()
    assert_allclose([*sol.x, sol.multipliers.inequalities], [1, 0, 2], atol=1e-9)
    assert sol.history.kind.shape == (21,)
    assert "CONVERGED" in repr(dataclasses.replace(sol))
    assert "step limit" in stored["failure"].message
    assert jax.tree.map(lambda leaf: leaf[None], sol)[0].converged
    for term, prox in zip(stored["terms"], stored["proxes"], strict=True):
        assert_allclose(jax.tree.map(np.asarray, term).prox(np.array([1.5, 3])), prox, atol=1e-14)
    assert stored["methods"][:2] == [jaxvi.Auto(gamma=2.0), jaxvi.ProximalNewton(damping=0.5)]
    assert stored["methods"][4] == jaxvi.HybridNewton(jaxvi.ForwardBackward())
    assert stored["check"].certified
    options = {"method": stored["methods"][2], "linear_solver": stored["solvers"][2], "tol": 1e-9}
    again = jaxvi.solve(
        shifted, stored["terms"][7], stored["failure"], (np.array([3, 2.0]),), **options
    )
    assert_allclose(again.x, [1.5, 0.5])


def test_no_import_cycle_and_nothing_private_of_jax():
    root, imports = Path(jaxvi.__file__).parent, {}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root.parent).with_suffix("").parts
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"jax\._src", text)
        nodes = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.ImportFrom)]
        imports[".".join(parts).removesuffix(".__init__")] = [
            (node.module, f"{node.module}.{alias.name}") for node in nodes for alias in node.names
        ]
    graph = {
        name: {inner if inner in imports else outer for outer, inner in pairs} & imports.keys()
        for name, pairs in imports.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 50
