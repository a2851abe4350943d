"""How the conversion of a Pyomo model grows with its size. Needs the extra `pyomo`."""

import argparse
import json

import numpy as np
import pyomo.environ as pyo
from common import (
    duration,
    in_new_process,
    keep_to_one_core,
    peak_gibibytes,
    print_header,
    print_machine,
    print_row,
    timed,
)
from pyomo.mpec import Complementarity

import jaxvi.pyomo


def ring_of_markets(count: int) -> pyo.ConcreteModel:
    """Each market has a price, a demand that an equation defines, and flows to both neighbours."""
    m, markets, ways = pyo.ConcreteModel(), range(count), (-1, 1)
    m.size = pyo.Param(markets, initialize=lambda m, i: 3 + 2 * np.sin(i), mutable=True)
    m.price, m.demand = pyo.Var(markets, initialize=1), pyo.Var(markets, initialize=1)
    m.flow = pyo.Var(markets, ways)

    def clears(m: pyo.ConcreteModel, i: int) -> tuple[object, object]:
        imports = sum(m.flow[(i - way) % count, way] - m.flow[i, way] for way in ways)
        return m.price[i] >= 0, m.price[i] + imports >= m.demand[i]

    def no_arbitrage(m: pyo.ConcreteModel, i: int, way: int) -> tuple[object, object]:
        cost = 0.1 + 0.1 * m.flow[i, way] ** 2
        return m.flow[i, way] >= 0, m.price[i] + cost >= m.price[(i + way) % count]

    m.buys = pyo.Constraint(
        markets, rule=lambda m, i: m.demand[i] == m.size[i] * m.price[i] ** -1.5
    )
    m.clears = Complementarity(markets, rule=clears)
    m.no_arbitrage = Complementarity(markets, ways, rule=no_arbitrage)
    return m


def violation(m: pyo.ConcreteModel) -> float:
    """By Pyomo's own evaluation."""
    errors = [c.uslack() for c in m.buys.values()]
    for pair in m.component_data_objects(Complementarity):
        errors.append(min(pyo.value(side.arg(1) - side.arg(0)) for side in pair._args))
    return float(np.abs(errors).max())


def measure(size: int) -> None:
    building, m = timed(lambda: ring_of_markets(size // 4))
    converting, _ = timed(lambda: jaxvi.pyomo.convert(m))
    solver = pyo.SolverFactory("jaxvi")
    first, _ = timed(lambda: pyo.assert_optimal_termination(solver.solve(m)))
    m.size[0] = 4
    second, _ = timed(lambda: pyo.assert_optimal_termination(solver.solve(m)))
    result = {"memory": f"{peak_gibibytes():.2f} GiB", "violation": f"{violation(m):.0e}"}
    print(json.dumps(result | {"seconds": [building, converting, first, second]}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    if size := parser.parse_args().child:
        measure(size)
        return
    keep_to_one_core()
    print_machine()
    print_header(
        "variables", "building in Pyomo", "`convert`", "first solve", "second solve", "peak memory",
        "violation",
    )  # fmt: skip
    for size in 100, 10_000, 100_000:
        runs = [in_new_process(__file__, [size]) for _ in range(3)]
        times = map(duration, np.transpose([run["seconds"] for run in runs]))
        print_row([f"{size:,}", *times, runs[0]["memory"], runs[0]["violation"]])


if __name__ == "__main__":
    main()
