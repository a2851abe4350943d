"""The signatures, option names and constants that the manual quotes are those of the code."""

import inspect
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxvi
import jaxvi.plot
import jaxvi.pyomo
from jaxvi._batch import instances
from jaxvi._call import cache, compile_time
from jaxvi._iteration.accuracy.settings import Accuracy
from jaxvi._modelling import arclength, local_search, solve_all
from jaxvi.linear import thresholds
from jaxvi.pyomo._problem import Problem
from jaxvi.pyomo._solver import Solver

ROOT = Path(__file__).parent.parent
PAGES = {
    path.stem: " ".join(re.sub(r"(?s)```.*?```", "", path.read_text(encoding="utf-8")).split())
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
SPANS = [span for text in PAGES.values() for span in re.findall(r"`([^`]+)`", text)]
PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("jaxvi."): getattr(module, name)
    for module in (jaxvi, jaxvi.problems, jaxvi.results, jaxvi.plot, jaxvi.pyomo)
    for name in module.__all__
    if callable(getattr(module, name))
}
SINGLE, DOUBLE = jnp.zeros(1, jnp.float32), jax.ShapeDtypeStruct((1,), jnp.float64)


def short(number):
    return f"{number:.0e}".replace("e-0", "e-")


def quoted_signatures():
    """Those of the reference, and of the tables of terms and methods."""
    rows = re.findall(r"\| `(\w+\([^`]*\))` \|", PAGES["terms"] + PAGES["methods"] + PAGES["large"])
    for span in rows + re.findall(r"`([\w.]+\([^`]*\))`", PAGES["reference"]):
        name, _, rest = span.partition("(")
        if name in PUBLIC:
            yield pytest.param(PUBLIC[name], rest[:-1], id=name)


@pytest.mark.parametrize(("function", "parameters"), list(quoted_signatures()))
def test_a_quoted_signature_is_the_codes(function, parameters):
    quoted = eval(f"lambda {parameters}: None", vars(jaxvi) | {"inf": math.inf})

    def described(function):
        found = inspect.signature(function).parameters.values()
        # The manual says once that every method has `gamma`, and every plot `ax`.
        return [(p.name, p.default) for p in found if p.name not in ("gamma", "ax")]

    assert described(quoted) == described(function)


def test_the_reference_quotes_every_function_with_its_signature():
    functions = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
    assert [name for name in functions if f"`{name}(" not in PAGES["reference"]] == []


def test_the_reference_names_every_class():
    names = [name.rpartition(".")[2] for name in PUBLIC]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", PAGES["reference"])] == []


def test_every_quoted_option_exists():
    functions = [*PUBLIC.values(), Problem.value, Solver.solve, jax.jit]
    known = {name for function in functions for name in inspect.signature(function).parameters}
    known |= {"expr", "n_batch", "throw"}  # of Pyomo, of JAX's sparse matrices, and of diffrax
    quoted = {name for span in SPANS for name in re.findall(r"(?<![\w-])([a-z_]+)=(?!=)", span)}
    assert len(quoted) > 40
    assert quoted - known == set()


def test_every_quoted_field_of_a_solution_exists():
    solution = jax.eval_shape(lambda: jaxvi.solve(lambda x: x, jaxvi.Zero(), 1.0))
    paths = {
        m[1] for span in SPANS if (m := re.match(r"(?:sols?\.|(?=info\.|stats\.))([\w.]+)", span))
    }
    assert len(paths) > 12
    for path in paths:
        *parents, name = path.split(".")
        assert name in dir(getattr(solution, parents[0]) if parents else solution), path


@pytest.mark.parametrize(
    ("page", "members"),
    [("debugging", jaxvi.Status), ("debugging", jaxvi.Reason), ("reference", jaxvi.StepKind)],
)
def test_every_member_of_an_enumeration_is_explained(page, members):
    assert [name for name in members.__members__ if f"`{name}`" not in PAGES[page]] == []


def test_the_step_limits_are_the_methods_own():
    rows = re.findall(r"\| `(\w+)\([^`]*\)` \| [^|]+ \| ([\d,]+) \|", PAGES["methods"])
    assert len(rows) == 9
    assert rows == [(name, f"{PUBLIC[name].default_max_steps:,}") for name, _ in rows]


@pytest.mark.parametrize(
    ("page", "sentence"),
    [
        ("README", f"right to {100 * Accuracy.max_error:g} %"),
        ("convergence", f"`info.error` ≤ {Accuracy.max_error}"),
        ("convergence", f"| {2 / Accuracy.max_error:g} times how far rounding moves it"),
        (
            "convergence",
            f"{short(Accuracy.underflow_threshold(DOUBLE))}, or "
            f"{short(Accuracy.underflow_threshold(SINGLE))} in float32",
        ),
        (
            "architecture",
            f"{short(Accuracy.backward_tolerance(DOUBLE))} in float64 and "
            f"{short(Accuracy.backward_tolerance(SINGLE))} in float32",
        ),
        ("architecture", f"τφ + {Accuracy.sample_margin}ν"),
        ("architecture", f"√ε s + {Accuracy.sample_margin}δ"),
        ("architecture", f"up to {thresholds.MAX_SINGLE_KERNEL_SIZE} unknowns runs as one"),
        ("batches", f"about {instances._ACCELERATOR_BYTES / 2**30:g} GiB"),
        ("branches", f"a − {arclength._MAX_SPANS_BACK:g}(b − a)"),
        ("branches", f"within {100 * solve_all._NEAR:g} %"),
        ("leaders", f"by {100 * local_search._POLL_LENGTH:g} % of its scale"),
        ("compilation", f"From {compile_time._LONG_PROGRAM:,} operations"),
        ("compilation", f"The {cache._SIZE} most recently used"),
        ("large", f"Past {thresholds.MAX_SIZE_WITHOUT_DETECTION} unknowns"),
        (
            "large",
            f"up to {thresholds.MAX_BANDWIDTH} diagonals "
            f"({thresholds.MAX_ACCELERATOR_BANDWIDTH} on an accelerator)",
        ),
        ("large", f"no pattern, up to {thresholds.MAX_DEFAULT_DENSE_SIZE:,} unknowns"),
        ("large", f"refused past {thresholds.MAX_DENSE_SIZE:,} unknowns"),
    ],
)
def test_a_quoted_constant_is_the_codes(page, sentence):
    assert sentence in PAGES[page]
