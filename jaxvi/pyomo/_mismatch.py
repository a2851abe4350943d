"""What is wrong with a model that is not square, by its Dulmage–Mendelsohn decomposition."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix

from jaxvi.pyomo._conditions import Condition, Equation, names
from jaxvi.pyomo._expressions import Reader
from jaxvi.pyomo._graph import Node


def describe_mismatch(
    reader: Reader,
    pairs: dict[Node, tuple[Node, Any]],
    equations: list[Equation],
    left_over: list[Node],
    dropped: Sequence[Condition | Equation],
) -> str:
    """`pairs` has the row and the component for each of their unknowns."""
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

    variables, partners = reader.variables, {equation.partner for equation in equations}
    unknowns = [*sorted(left_over, key=partners.__contains__), *pairs]  # likely culprits first
    rows, components = zip(*[(e.row, e.component) for e in equations], *pairs.values(), strict=True)
    leaves = reader.graph.leaves_of(rows, {*unknowns, *variables})
    places = {node: k for k, node in enumerate(unknowns)}
    entries = [
        (row, places[node]) for row, own in enumerate(leaves) for node in own if node in places
    ]
    entries += [(row, places[node]) for row, node in enumerate(pairs, len(equations))]
    incidence = coo_matrix(
        (np.ones(len(entries)), np.transpose(entries)), (len(rows), len(unknowns))
    )
    of_rows, of_columns = dulmage_mendelsohn(incidence)

    text = (
        f"The model is not square: beside its pairs it has {len(equations):,} equations for "
        f"{len(left_over):,} variables."
    )
    if of_rows.unmatched:
        block = of_rows.unmatched + of_rows.overconstrained
        fixed = {row: sorted(leaves[row] - places.keys()) for row in block}
        # An equation of a fixed variable is the likeliest, and more so if no other row holds that.
        uses = collections.Counter(node for nodes in fixed.values() for node in nodes)
        block.sort(key=lambda row: (min(map(uses.__getitem__, fixed[row]), default=np.inf), row))
        faulty = names(components[row] for row in block)
        held = dict.fromkeys(node for row in block for node in fixed[row])
        text += (
            f" The over-determined block has {len(block):,} conditions for "
            f"{len(of_columns.overconstrained):,} variables: {faulty}. "
            f"Deactivate {len(of_rows.unmatched):,} of them"
        )
        if held:
            text += f", or unfix one of {names(map(variables.get, held))} for each"
        text += (
            ". In an economy with a fixed numeraire, one market may be redundant by Walras' law."
        )
    if of_columns.unmatched:
        block = sorted(of_columns.unmatched + of_columns.underconstrained)
        found = [variables[unknowns[k]] for k in block if unknowns[k] in variables]
        text += (
            f" The under-determined block has {len(block):,} variables for "
            f"{len(of_rows.underconstrained):,} conditions: {names(found)}. Fix "
            f"{len(of_columns.unmatched):,} of them, or add conditions. To optimise over them, as "
            "in an MPEC, list them as parameters of convert and call jaxvi.minimize."
        )
        if dropped:
            left_out = names(item.component for item in dropped)
            text += f" The pairs of fixed variables are left out: {left_out}."
    return text
