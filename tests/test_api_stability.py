"""What the releases promised. `released/` holds their signatures, and objects that they pickled."""

import ast
import dataclasses
import graphlib
import inspect
import io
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
import jaxvi.pyomo
from jaxvi.__main__ import METHODS, _parse

RELEASED = Path(__file__).with_name("released")
SIGNATURES = [
    line for path in sorted(RELEASED.glob("*.txt")) for line in path.read_text().splitlines()
]


@pytest.mark.parametrize("line", SIGNATURES)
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
    statuses = "CONVERGED MAX_STEPS STALLED DIVERGED NONFINITE INVALID_PROBLEM INFEASIBLE"
    assert [jaxvi.Status[name] for name in statuses.split()] == list(range(7))
    kinds = "NONE START NEWTON INTERIOR_POINT PROXIMAL SPLITTING RESTART PIVOTING"
    assert [jaxvi.StepKind(number).name for number in range(8)] == kinds.split()
    assert jaxvi.StepKind.SMOOTHED is jaxvi.StepKind.INTERIOR_POINT
    reasons = """CONVERGED MAX_STEPS NO_PROGRESS DIVERGED NONFINITE INVALID_PROBLEM INFEASIBLE
    LINE_SEARCH_FAILED LINEAR_SOLVE_FAILED PRECISION_LIMIT ILL_CONDITIONED PLATEAU
    NONFINITE_DERIVATIVE"""
    assert [jaxvi.Reason[name] for name in reasons.split()] == list(range(13))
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


def test_the_first_release_s_pickles_load_and_work():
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


@pytest.fixture(scope="module")
def second():
    return pickle.loads((RELEASED / "second_objects.pickle").read_bytes())


def test_the_second_release_s_results_load(second):
    sol, failure, batch = second["solution"].check(), second["failure"], second["batch"]
    assert_allclose([*sol.x, sol.multipliers.inequalities], [1, 0, 2], atol=1e-9)
    assert sol.history.kind.shape == (21,)
    assert jax.tree.map(lambda leaf: leaf[None], sol)[0].converged
    assert failure.status == jaxvi.Status.INFEASIBLE
    assert "equalities['met'][1]" in failure.message
    assert [bool(one.converged) for one in batch] == [True, True, False]
    assert batch[2].status == jaxvi.Status.INVALID_PROBLEM
    assert second["enums"] == [list(jaxvi.Status)[:7], list(jaxvi.StepKind)[:8]]
    assert batch.info.reason.tolist() == batch.status.tolist()
    assert (sol.info.linear_solver, sol.info.attempts) == ("unknown", 0)
    assert second["check"].certified
    assert_allclose(second["diagnostics"].mu_f, 0.2079, atol=1e-4)
    branch, fit = second["branch"], second["fit"]
    assert branch.converged
    assert len(branch.folds) == 2
    assert len(branch.t) == len(branch.x)
    assert_allclose(fit.params, 3, atol=1e-6)
    assert_allclose(fit.path, [1, 3, 3], atol=1e-6)
    assert fit.solution.converged
    assert len(fit.losses) == len(fit.failures)


def test_the_second_release_s_problems_and_settings_load(second):
    z = np.array([[1.5, 3], [-1, 0.5]])
    for term, prox in zip(second["terms"], second["proxes"], strict=True):
        assert_allclose(term.prox(z), prox, atol=1e-13)
    assert second["methods"] == [
        jaxvi.Auto(gamma=2.0),
        jaxvi.ProximalNewton(damping=0.5),
        jaxvi.Newton(),
        jaxvi.LineSearchNewton(slack=0.2),
        jaxvi.HybridNewton(jaxvi.ForwardBackward()),
        jaxvi.NewtonDouglasRachford(),
        jaxvi.ForwardBackward(gamma=4.0),
        jaxvi.DouglasRachford(),
        jaxvi.ProjectionProximal(),
    ]
    for (f, _, x0, args), values in zip(second["instances"], second["values"], strict=True):
        assert_allclose(f(x0 + 1, *args), values, rtol=1e-12)
    target = np.array([3, -2.0])
    for solver in second["solvers"]:
        sol = jaxvi.solve(shifted, jaxvi.NonNegative(), np.ones(2), (target,), linear_solver=solver)
        assert_allclose(sol.x, [3, 0])
    # The contact slides: r = (1, −μ).
    sliding = jaxvi.solve(*second["coulomb"], np.zeros(2), (np.array([1, -2.0]),))
    assert_allclose(sliding.check().x, [1, -0.5])
    stored = dataclasses.replace(second["solution"], multipliers=None, history=None)
    assert jax.tree.structure(stored) == jax.tree.structure(sliding)


@pytest.fixture(scope="module")
def third():
    return pickle.loads((RELEASED / "third_objects.pickle").read_bytes())


def test_the_third_release_s_results_load(third):
    sol, failure, batch = third["solution"].check(), third["failure"], third["batch"]
    assert_allclose([*sol.x, sol.multipliers.inequalities], [1, 0, 2], atol=1e-9)
    assert sol.history.kind.shape == (21,)
    assert (sol.info.linear_solver, sol.info.schedule, sol.info.attempts) == (
        "dense LU",
        "single",
        1,
    )
    assert failure.info.reason == jaxvi.Reason.PRECISION_LIMIT
    assert "Worst entries" in failure.message
    assert "rests on a bound" in third["huge"].message
    assert len(batch) == 3
    assert batch.to_dict()["x"][:2].tolist() == [1, 0]
    assert batch.to_frame()["status"].tolist() == ["CONVERGED", "CONVERGED", "INVALID_PROBLEM"]
    assert [list(map(int, members)) for members in third["enums"]] == [
        list(range(count)) for count in (7, 8, 13)
    ]
    assert third["check"].certified
    assert_allclose(third["diagnostics"].mu_f, 0.2079, atol=1e-4)
    assert len(third["branch"].check().folds) == 2
    assert_allclose(third["fit"].path, [1, 3, 3], atol=1e-6)


def test_the_third_release_s_problems_and_settings_load(third, second):
    z = np.array([[1.5, 3], [-1, 0.5]])
    for term, prox in zip(third["terms"], third["proxes"], strict=True):
        assert_allclose(term.prox(z), prox, atol=1e-13)
    assert third["methods"] == [jaxvi.Auto(gamma=2.0, fallback=False), *second["methods"][1:]]
    assert third["solvers"] == [jaxvi.Dense(), jaxvi.Krylov(), jaxvi.Sparse(np.eye(2, dtype=bool))]
    for (f, _, x0, args), values in zip(third["instances"], third["values"], strict=True):
        assert_allclose(f(x0 + 1, *args), values, rtol=1e-12)
    assert third["game"]((2.0, 3.0)) == (1, 1)
    assert third["quasi"] == jaxvi.quasi(shifted)
    sliding = jaxvi.solve(*third["coulomb"], np.zeros(2), (np.array([1, -2.0]),))
    assert_allclose(sliding.check().x, [1, -0.5])
    assert jax.tree.structure(third["huge"]) == jax.tree.structure(sliding)


def test_old_solutions_have_no_estimate_and_match_new_ones_as_trees(second, third):
    new = jaxvi.solve_batch(shifted, jaxvi.Zero(), 0.0, (np.ones(3),), in_axes=(None, None, 0)).info
    for old in second["batch"].info, third["batch"].info:
        assert np.isnan(old.error).tolist() == old.isolated.tolist() == [True] * 3
        assert jax.tree.map(jax.typeof, old).error == jax.typeof(new.error)
        assert jax.tree.map(np.append, old, new).isolated.dtype == bool
    assert np.isnan(pickle.loads(pickle.dumps(third["solution"])).info.error)


def test_new_pickles_name_only_public_classes(third):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found = super().find_class(module, name)
            if module.startswith("jaxvi") and isinstance(found, type):
                named.add(f"{module}.{name}")
            return found

    named, modules = set(), (jaxvi, jaxvi.problems, jaxvi.results)
    without_pyomo = third | {"instances": third["instances"][:-1]}
    minimum = jaxvi.results.Minimum(1.0, third["solution"], 0.0, True, "", 1)
    Recorder(io.BytesIO(pickle.dumps((without_pyomo, minimum)))).load()
    assert named == {
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if isinstance(getattr(module, name), type)
    }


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
