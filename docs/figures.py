"""Draws the manual's plots. Needs the plot extra."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxvi
import jaxvi.plot

DOCS = Path(__file__).parent


def draw_methods() -> None:
    instance = jaxvi.problems.random_family(jax.random.key(1), n=120, beta=1e-4)
    names = "Auto", "ProximalNewton", "NewtonDouglasRachford", "LineSearchNewton", "DouglasRachford"
    options = {"tol": 1e-8, "max_steps": 120, "history": True}
    runs = {
        name: jaxvi.solve(*instance, method=getattr(jaxvi, name)(), **options) for name in names
    }
    _, ax = plt.subplots(figsize=(7.5, 3.4), layout="constrained")
    jaxvi.plot.convergence(runs, ax=ax).figure.savefig(DOCS / "methods.png")


def draw_subdifferential() -> None:
    """The example of mathematics.md."""
    xi, eta = [0, 2, 2, 5], [1, 1, 3, 4]
    _, ax = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
    ax.plot([xi[0], *xi, xi[-1]], [-1, *eta, 6], linewidth=2.5, label="graph of ∂q")
    line = np.array([-0.5, 5.5])
    ax.plot(line, 4 - line, label="−f(x) = 4 − x")
    x = jaxvi.solve(lambda x: x - 4, jaxvi.Polygonal(xi, eta), 0.0).check().x
    ax.plot(x, 4 - x, "o", color="black", label="the solution")
    for text, place in (
        ("lower bound", (0.1, -0.4)),
        ("kink", (2.1, 2.4)),
        ("upper bound", (5.1, 5)),
    ):
        ax.annotate(text, place)
    ax.set(xlabel="x", ylabel="subgradient", xlim=(-0.5, 6.2), ylim=(-1, 6))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(0.15, 1))
    ax.figure.savefig(DOCS / "subdifferential.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw_methods()
    draw_subdifferential()
