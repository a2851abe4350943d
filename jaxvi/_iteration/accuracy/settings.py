"""The constants of the termination test, each with its reason. The derivative's check shares some.

ε is the machine epsilon. s and φ are the sizes of x and of f's terms: see `scales`.
"""

from jax import Array

from jaxvi._arrays import epsilon, tiny


class Accuracy:
    # What is promised

    #: The largest estimated error of a solution or a derivative, relative to each entry.
    max_error = 1e-2
    #: A tenth of that, for an error that is measured against something other than its own entry.
    negligible = 1e-3

    @staticmethod
    def backward_tolerance(like: Array) -> float:
        """τ. A sum of many terms is off by several ε, and data seldom have over 12 digits."""
        return max(1e-12, 8 * epsilon(like))

    @staticmethod
    def least_slope(like: Array) -> float:
        """A smaller one may come from `perturb_inward` alone, which moves a 0 by tiny^0.4."""
        return tiny(like) ** 0.39

    @staticmethod
    def flat_slope(like: Array) -> float:
        """The same, with room for a large coefficient: a flat row is only read more closely."""
        return tiny(like) ** 0.3

    # Sampling

    #: Of a rounding error that may matter. They all understate it threefold once in 4,000 times.
    samples = 6
    #: Rounding error explains what is within this factor of a few samples of it. They can
    #: understate it, and there may be a million rows.
    sample_margin = 16
    #: A change is real if it is this many times the scatter of the samples. Chance gives that
    #: about once in 100,000 entries.
    signal_to_noise = 8
    #: An entry of a weak direction within this factor of its scatter may be rounding error alone.
    scatter_margin = 3
    #: A row whose one sample misses its slope by under this many εφ needs no more. Curvature and
    #: terms that cancel account for so much in most smooth functions.
    single_sample_noise = 256
    #: The segments along which f is sampled grow by this factor, at most so often: through the
    #: 21 powers of ten that can lie between a tiny entry and a term that hides it.
    segment_growth = 8
    max_segments = 24
    #: The longest, as a fraction of x: a row that has not responded by then does not fix x to 1 %.
    max_segment = 1 / 8

    @staticmethod
    def shortest_segment(like: Array) -> float:
        """As a fraction of x: well below √ε, where f's curvature equals its rounding error."""
        return epsilon(like) ** 0.625

    # Weak directions

    #: The shift of the Newton matrix, in ε: just above its rounding error.
    shift = 4
    #: Steps of inverse iteration, and how much of a direction they must leave, relative to x, for
    #: it to be weak. That is so from a condition number of about 0.05/ε. A small problem is refused
    #: sooner, for its δ. In a large one random errors cancel, but errors of one sign would not.
    inverse_iterations = 4
    least_weak_size = 1e-5
    #: Along a flat direction, a random error moves x by about 1/`shift` of itself, in the 2-norm.
    #: It is one of x, and not only of the multipliers, if x's part is a hundredth of that.
    least_flat_size = 3e-3
    #: An entry takes part in it if it is moved by this much, as each of a million would be.
    least_flat_entry = 1e-4

    # Floors

    #: Data meant as 0, such as the right side of x₁ + x₂ = −1e-16, relative to the largest entry.
    data_error = 1e-14
    #: Entries share a unit, as on a grid, if one has this share of the slopes in the other's row.
    shared_unit = 1e-3

    @staticmethod
    def floored_step(like: Array) -> float:
        """The largest d/s where a floor was used: what τ allows at a condition number of 200."""
        return 200 * Accuracy.backward_tolerance(like)

    @staticmethod
    def underflow_threshold(like: Array) -> float:
        """Below this, an entry's rounding error would underflow: 5e-277, or 8e-25 in float32."""
        return tiny(like) / epsilon(like) ** 2
