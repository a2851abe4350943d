"""Every size at which the linear algebra changes its method. n is the number of unknowns.

They change speed and rounding. One changes more: only a Jacobian that is formed whole gives the
minimum-norm derivative of a singular problem.
"""

# The choice for `linear_solver=None`

#: Up to this n, no sparsity pattern is looked for, since a dense LU is quick enough.
MAX_SIZE_WITHOUT_DETECTION = 128
#: Nor up to this n, if eliminating multipliers leaves no more than that. A degenerate problem may
#: still need a few factorisations of the whole matrix.
MAX_CONDENSED_SIZE_WITHOUT_DETECTION = 1000
#: A pattern with more entries in a row, on average, is not worth reading.
MAX_ENTRIES_PER_ROW = 100
#: A banded LU's work grows with the square of this, and past it a sparse factorisation wins.
MAX_BANDWIDTH = 64
#: An accelerator has a library for three diagonals. For more it would launch kernels row by row.
MAX_ACCELERATOR_BANDWIDTH = 3
#: Up to this n, a dense LU costs no more than a call to the host from a CPU.
MAX_SIZE_WITHOUT_HOST = 250
#: Up to this n, a dense LU beats Krylov iteration without a pattern, and a call to the host from an
#: accelerator.
MAX_DEFAULT_DENSE_SIZE = 3000
#: On a grid of these sizes, products with the stencil beat the host's solvers.
KRYLOV_FIRST_SIZES = range(8_000, 150_000)
#: Below this n a sparse factorisation is about as quick as multigrid, and surer.
MIN_MULTIGRID_SIZE = 20_000

# Dense

#: The matrix alone is then 2 GiB in float64.
MAX_DENSE_SIZE = 16_384
#: Up to this n, eliminating across a whole batch beats a LAPACK call for each matrix.
MAX_BATCHED_ELIMINATION_SIZE = 10
#: Up to this n, a solve in a single kernel gains more than LAPACK would.
MAX_SINGLE_KERNEL_SIZE = 12
#: Up to this n, the whole Jacobian is formed: picking out the free block would cost more.
MAX_WHOLE_JACOBIAN_SIZE = 128
#: The same for one that is constant or comes in blocks, and so costs little.
MAX_CHEAP_JACOBIAN_SIZE = 256


def is_worth_condensing(size: int, inequality_count: int) -> bool:
    """Whether eliminating the inequalities' multipliers saves more than refinement costs."""
    return size >= 48 and 4 * inequality_count >= size


def free_block_sizes(size: int) -> list[int]:
    """The sizes, below n, to which a free block is padded. Each is a factorisation to compile.

    A small n gains little from more of them. A very large one is solved densely only if its free
    block is a small part of it.
    """
    divisors = (4, 2) if size < 512 else (8, 4, 2.67, 2, 1.33) if size < 3000 else (32, 8, 3)
    return [int(size / divisor) for divisor in divisors]


# Sparse

#: `Sparse()` accepts any pattern up to this n, and past it this many entries in a row, on average.
MAX_FULL_PATTERN_SIZE = 2048
MAX_REQUESTED_ENTRIES_PER_ROW = 200
#: A rank-one part of P fills its whole block, so a longer one borders the matrix instead.
MAX_FILLED_BLOCK = 16
#: Past so many operations in one LDLᵀ, dense fronts and a better order repay their overhead.
MAX_SIMPLICIAL_WORK = 10**9
#: Multigrid factorises its coarsest matrix once that is this small.
MAX_COARSEST_SIZE = 500
