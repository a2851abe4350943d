"""Whether f's sums are short enough to be added in turn, without a tree."""

from jax.extend.core import ClosedJaxpr

from jaxvi._jaxpr import interpreter

# By the bytes in a number: how many can be added in turn, well within the test's tolerance.
_MAX_SEQUENTIAL_SUM = {4: 256, 8: 2**16}


def has_only_short_sums(f: ClosedJaxpr) -> bool:
    """The solver's own sums count too, which are as long as f's value."""
    sums = [(f.out_avals[0].size, f.out_avals[0].dtype)]
    for eqn in interpreter.equations(f):
        if eqn.primitive.name == "reduce_sum":
            terms, result = eqn.invars[0].aval, eqn.outvars[0].aval
            sums.append((terms.size // max(result.size, 1), result.dtype))
    return all(length <= _MAX_SEQUENTIAL_SUM.get(dtype.itemsize, 0) for length, dtype in sums)
