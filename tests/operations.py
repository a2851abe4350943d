"""Random uses of each JAX primitive that a reader of jaxprs claims to know.

Each function takes a NumPy generator and a vector of `SIZE` entries. It draws the primitive's
parameters and returns an array of any shape. The same seed gives the same program.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

SIZE = 24
MODES = "clip", "fill", "promise_in_bounds"


def pick(rng, *options):
    return options[rng.integers(len(options))]


def cube(rng, x):
    return x.reshape(rng.permutation([2, 3, 4]))


def data(rng, *shape):
    return rng.uniform(0.5, 1.5, shape)


def reshaping(rng, x):
    a = lax.reshape(cube(rng, x), (4, 1, 6), dimensions=tuple(map(int, rng.permutation(3))))
    return lax.squeeze(lax.transpose(a, rng.permutation(3))[None], (0,)).copy()


def slicing(rng, x):
    a = cube(rng, x)
    a = lax.rev(a, tuple(map(int, rng.permutation(3)[: rng.integers(1, 3)])))
    return lax.slice(a, rng.integers(0, 2, 3), a.shape, pick(rng, None, rng.integers(1, 3, 3)))


def broadcasting(rng, x):
    a = lax.broadcast_in_dim(x[:3, None], (2, 3, 2, 3), pick(rng, (1, 2), (1, 3)))
    return jnp.tile(a[0, :, 0], tuple(map(int, rng.integers(1, 3, 2))))


def joining(rng, x):
    a, axis = cube(rng, x), int(rng.integers(3))
    first, rest = lax.split(a, (1, a.shape[axis] - 1), axis)
    joined = lax.concatenate([rest, data(rng, *first.shape), first], axis)
    return jnp.stack(jnp.unstack(joined, axis=int(rng.integers(3)))[::-1], int(rng.integers(3)))


def padding(rng, x):
    config = [(*rng.integers(-1, 2, 2), rng.integers(2)) for _ in range(2)]
    return lax.pad(x[:12].reshape(3, 4), pick(rng, x[20], 1.0), config)


def dynamic_slicing(rng, x):
    a, corner = x.reshape(4, 6), lambda: tuple(jnp.asarray(rng.integers(-3, 8, 2)))
    return lax.dynamic_update_slice(a, lax.dynamic_slice(a, corner(), (2, 3)), corner())


def _indices(rng, mode):
    """Repeated, negative and, where that has a meaning, out of range."""
    far = 0 if mode == "promise_in_bounds" else 3
    rows, columns = rng.integers(-4 - far, 4 + far, 5), rng.integers(-6 - far, 6 + far, 5)
    return pick(rng, (rows,), (slice(None), columns), (rows, columns), (rows[:, None], columns[:2]))


def gathering(rng, x):
    mode = pick(rng, *MODES)
    fill = {"fill_value": 2.0} if mode == "fill" else {}
    return x.reshape(4, 6).at[_indices(rng, mode)].get(mode=mode, **fill)


def batched_indexing(rng, x):
    def one(row, index):
        return getattr(row.at[index[::-1]], pick(rng, "add", "set"))(row[index])

    return jax.vmap(one)(x.reshape(4, 6), np.array([rng.permutation(6)[:3] for _ in range(4)]))


def _scattering(method):
    def operation(rng, x):
        mode = pick(rng, *MODES)
        index = _indices(rng, pick(rng, mode, "fill"))
        target = pick(rng, x.reshape(4, 6), jnp.ones((4, 6)))
        shape = jax.eval_shape(lambda a: a[index], target).shape
        return getattr(target.at[index], method)(jnp.resize(x[::-1], shape), mode=mode)

    operation.__name__ = f"scatter_{method}"
    return operation


def scattering_windows(rng, x):
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))
    starts, updates = rng.integers(-2, SIZE + 1, (4, 1)), x[:12].reshape(4, 3)
    return lax.scatter_add(x, starts, updates, numbers, mode=pick(rng, *MODES))


def applying_to_data(rng, x):
    return x * jnp.asarray(data(rng, SIZE) + 1).at[rng.integers(0, SIZE, 3)].apply(jnp.log)


def summing(rng, x):
    a = lax.cumsum(cube(rng, x), int(rng.integers(3)), reverse=pick(rng, True, False))
    return pick(rng, a, cube(rng, x)).sum(tuple(map(int, rng.permutation(3)[: rng.integers(3)])))


def _product(rng, x, other):
    a, order = cube(rng, x), rng.permutation(3)
    summed, batch = (tuple(map(int, p)) for p in np.split(order, sorted(rng.integers(0, 3, 2)))[:2])
    shape = [a.shape[k] for k in (*summed, *batch)] + [2]
    places = rng.permutation(len(shape))
    b = jnp.transpose(other(*shape), np.argsort(places))
    theirs = [tuple(map(int, p)) for p in np.split(places[:-1], [len(summed)])]
    if rng.integers(2):
        return lax.dot_general(a, b, ((summed, theirs[0]), (batch, theirs[1])))
    return lax.dot_general(b, a, ((theirs[0], summed), (theirs[1], batch)))


def product_with_data(rng, x):
    return _product(rng, x, lambda *shape: data(rng, *shape))


def vector_products(rng, x):
    start = int(rng.integers(SIZE - 6))
    part, matrix = x[start : start + 6], pick(rng, data(rng, 6, 3), rng.integers(1, 4, (6, 3)))
    return jnp.concatenate([part @ matrix, matrix.T @ part, data(rng, 2, SIZE) @ x, x[:6:2]])


def sparse_product(rng, x):
    stored = scipy.sparse.random_array((6, 6), density=0.3, rng=rng).tocsr()
    matrix, a = BCOO.from_scipy_sparse(stored), x.reshape(6, 4)
    beyond = np.vstack([np.stack(stored.tocoo().coords, 1), [6, 6]])  # as BCOO pads
    padded = BCOO((jnp.append(stored.data, 0), jnp.asarray(beyond)), shape=(6, 6))
    own = BCOO((x[: stored.nnz], matrix.indices), shape=(6, 6))
    compressed = BCSR.from_scipy_sparse(stored)
    return pick(
        rng,
        lambda: padded @ a + compressed @ a,
        lambda: (a.T @ matrix).T + compressed @ a,
        lambda: own @ data(rng, 6, 2) + compressed @ a[:, :2],
    )()


def convolving(rng, x):
    groups = pick(rng, 1, 2)
    return lax.conv_general_dilated(
        x.reshape(1, 2, 12),
        data(rng, 2, 2 // groups, 3),
        (pick(rng, 1, 2),),
        [tuple(map(int, rng.integers(0, 3, 2)))],
        lhs_dilation=(pick(rng, 1, 2),),
        rhs_dilation=(pick(rng, 1, 2),),
        feature_group_count=groups,
    )


def arithmetic(rng, x):
    a = cube(rng, x)
    scaled = lax.optimization_barrier(-a / data(rng, *a.shape) - data(rng, *a.shape) * a[:1])
    return jnp.where(data(rng, *a.shape) > 1, scaled + x[0] ** 1, lax.select_n(1, a, 2 * a))


def complex_numbers(rng, x):
    z = jnp.conj(lax.complex(x[:12], x[12:]) * (1 + 2j))
    return jnp.concatenate([z.real, pick(rng, z, jnp.fft.fft(z)).imag])


def linear_solves(rng, x):
    matrix, a = data(rng, 4, 4) + 4 * np.eye(4), x.reshape(4, 6)
    return jnp.linalg.solve(matrix, a) + jax.scipy.linalg.solve_triangular(matrix, a)


def a_gradient(rng, x):
    return jax.grad(lambda x: jnp.sum(x[1:] * x[:-1]) + jnp.sum(x**2))(x)


AFFINE = [
    reshaping,
    slicing,
    broadcasting,
    joining,
    padding,
    dynamic_slicing,
    gathering,
    batched_indexing,
    *map(_scattering, ("set", "add", "subtract")),
    scattering_windows,
    applying_to_data,
    summing,
    product_with_data,
    vector_products,
    sparse_product,
    convolving,
    arithmetic,
    complex_numbers,
    linear_solves,
    a_gradient,
]


def product_with_itself(rng, x):
    return _product(rng, x, lambda *shape: jnp.resize(x[::-1], shape))


def powers_and_ratios(rng, x):
    return pick(rng, x**2, 1 / x, x * x[::-1], jnp.square(x), x**-1, jnp.exp(x))


def kinks(rng, x):
    return pick(
        rng, jnp.abs(x - 1), jnp.minimum(x, 1), jax.nn.relu(x - 1), lax.clamp(0.8, x, 1.2)
    ) + pick(rng, 0, x.max(), x.min(), jnp.sort(x))


def jumps(rng, x):
    """Their slopes are constant, and yet they are not affine."""
    rounded = pick(rng, jnp.floor(3 * x), (3 * x).astype(int), x > 1, jnp.sign(x - 1))
    return x + pick(rng, rounded, lax.stop_gradient(x**2), jnp.where(x > 1, 1.0, 0.0))


def moving_indices(rng, x):
    index = (20 * x[:5]).astype(int) % SIZE
    return pick(rng, x[index], x.at[index].add(x[:5]), lax.dynamic_slice(x, index[:1], (4,)))


def other_scatters(rng, x):
    target = x.at[rng.permutation(SIZE)[:8]]
    return getattr(target, pick(rng, "multiply", "min", "max"))(x[:8], unique_indices=True)


def a_matrix_that_moves(rng, x):
    solve = pick(rng, jnp.linalg.solve, jax.scipy.linalg.solve_triangular)
    return solve(x[:16].reshape(4, 4) + 4 * np.eye(4), x[16:].reshape(4, 2))


def control_flow(rng, x):
    shift = int(rng.integers(1, 4))
    return pick(
        rng,
        lambda: lax.cond(x[0] > 1, lambda: x * x, lambda: jnp.roll(x, shift) ** 3),
        lambda: lax.while_loop(lambda y: y[0] < 9, lambda y: y * 2 + jnp.roll(x, shift) ** 2, x),
        lambda: lax.scan(lambda y, v: (y * v, y), 1.0, x)[1],
        lambda: jax.checkpoint(jax.jit(lambda y: y * jnp.roll(y, shift)))(x),
    )()


def rounding(rng, x):
    return lax.reduce_precision(x, 5, 3) * x.astype(np.float32)


NOT_AFFINE = [
    product_with_itself,
    powers_and_ratios,
    kinks,
    jumps,
    moving_indices,
    other_scatters,
    a_matrix_that_moves,
    control_flow,
    rounding,
]


def program(operation, seed):
    """A map from `SIZE` entries to as many. Every other one is followed by a second operation."""

    def f(x):
        rng = np.random.default_rng(seed)
        y = jnp.resize(operation(rng, x), SIZE).astype(x.dtype)
        return jnp.resize(pick(rng, *AFFINE[:14])(rng, y), SIZE) if seed % 2 else y

    return f
