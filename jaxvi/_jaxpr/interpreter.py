"""Walking through a jaxpr, and evaluating its equations."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

T = TypeVar("T")

# Each entry of the result is an entry of an operand, or a constant.
DATA_MOVEMENT = frozenset(
    """broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather pad
    reshape rev slice split squeeze stack tile transpose unstack""".split()  # noqa: SIM905
)
# Sums of products of the operands' entries.
PRODUCTS = frozenset(
    ("dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general")
)
CUSTOM_DERIVATIVES = frozenset(("custom_jvp_call", "custom_vjp_call"))


def parts(program: Jaxpr | ClosedJaxpr) -> tuple[Any, Sequence[Any]]:
    """The jaxpr and its constants, whether or not it is closed."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def interpret(
    program: Jaxpr | ClosedJaxpr,
    inputs: Sequence[T],
    constant: Callable[[Any], T],
    rule: Callable[[Any, list[T]], Sequence[T]],
    whole: Sequence[str] = (),
) -> list[T]:
    """Interpret `program` by `rule(equation, operands)`, looking inside calls of `jit`.

    A jitted function whose name is in `whole` goes to the rule as one equation.
    """
    jaxpr, constants = parts(program)
    values = [*map(constant, constants), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))
    last_use = {var: eqn for eqn in jaxpr.eqns for var in _variables(eqn.invars)}
    last_use.update(dict.fromkeys(_variables(jaxpr.outvars)))

    def read(atom: Any) -> T:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        results: Sequence[T]
        if eqn.primitive.name in ("jit", "pjit", "remat2") and eqn.params.get("name") not in whole:
            results = interpret(eqn.params["jaxpr"], operands, constant, rule, whole)
        else:
            results = rule(eqn, operands)
        known.update(zip(eqn.outvars, results, strict=True))
        for var in _variables(eqn.invars):
            if last_use[var] is eqn:
                known.pop(var, None)
    return list(map(read, jaxpr.outvars))


def evaluate(eqn: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(results) if eqn.primitive.multiple_results else [results]


def equations(program: Jaxpr | ClosedJaxpr) -> Iterator[Any]:
    """Every equation, at any depth."""
    for eqn in parts(program)[0].eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def scatter_targets(eqn: Any, numbers: Any, indices: Any) -> Any:
    """For each update of a scatter, the entry of `numbers` that it goes to, or −1."""
    spec, (operand, _, updates) = eqn.params["dimension_numbers"], eqn.invars
    narrow = (*spec.inserted_window_dims, *spec.operand_batching_dims)
    windows = iter(updates.aval.shape[axis] for axis in spec.update_window_dims)
    sizes = [1 if axis in narrow else next(windows) for axis in range(operand.aval.ndim)]
    reverse = lax.GatherDimensionNumbers(
        spec.update_window_dims,
        spec.inserted_window_dims,
        spec.scatter_dims_to_operand_dims,
        spec.operand_batching_dims,
        spec.scatter_indices_batching_dims,
    )
    # Whatever a scatter was promised, it drops an update that is out of range, unless it clips.
    mode = "clip" if eqn.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    return lax.gather(numbers, indices, reverse, sizes, mode=mode, fill_value=-1)


def evaluate_on_host(eqn: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """`evaluate` on values. The commonest operations go to NumPy, since JAX would compile each."""
    if rule := _ON_HOST.get(eqn.primitive.name):
        result = rule(eqn.params, *map(np.asarray, operands))
        return [np.reshape(result, eqn.outvars[0].aval.shape)]
    return evaluate(eqn, operands, **changes)


def _broadcast(params: Any, x: np.ndarray) -> np.ndarray:
    lengths = np.ones(len(params["shape"]), int)
    lengths[list(params["broadcast_dimensions"])] = x.shape
    return np.broadcast_to(x.reshape(lengths.tolist()), params["shape"])


def _slice(params: Any, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


_ON_HOST: dict[str, Callable[..., Any]] = {
    "add": lambda _, a, b: a + b,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, *xs: np.concatenate(xs, params["dimension"]),
    "convert_element_type": lambda params, x: x.astype(params["new_dtype"]),
    "lt": lambda _, a, b: a < b,
    "reshape": lambda params, x: x.transpose(params["dimensions"] or range(x.ndim)),
    "select_n": lambda _, which, *cases: np.choose(which.astype(int), cases),
    "slice": _slice,
    "squeeze": lambda _, x: x,
    "stack": lambda params, *xs: np.stack(xs, params["axis"]),
    "transpose": lambda params, x: x.transpose(params["permutation"]),
}
