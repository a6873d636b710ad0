"""The loops of the stopping test, whose formulas are in ``docs/stopping-test.md``.

``fastvi._problem.sizes`` calls them, and so does the compiled solve of small problems.

Vectors have the n variables first, and then the rows. Each has a *value* and a *dual*: ``x`` and
its reduced cost for a variable, or ``A x`` and its multiplier for a row. The arguments are:

- ``pairs``, whose four rows are the values, the duals, the lower bounds and the upper bounds;
- ``sizes``, whose two rows are the primal sizes V and the dual sizes S;
- ``row_sums``, which are those of ``|M|`` and then those of ``|A|``.
"""

import numpy as np

from ..compiler.exact import borrowing
from ..scalars import Entries, Table, Vector, at, helper, span

_LEEWAY = 100.0  # the factor by which a size may exceed its terms, and x what the data explain
_CANCELLED = 0.1  # other terms cancel q if they leave a reduced cost below this fraction of it
_LEAST_FRACTION = 1e-5  # a vanishing x or λ counts as this fraction of the overall size


@helper
def _clipped_ratio(error: float, size: float) -> float:
    """Return ``error / size``, clipped to [0, 1]. An error of 0 gives 0 even if the size is 0."""
    if error <= 0.0:
        return 0.0
    return error / size if error < size else 1.0


@borrowing
def write_pairs(
    pairs: Table,
    first: int,
    values: Vector,
    duals: Vector,
    sum_multipliers: Entries,
    lower: Entries,
    upper: Entries,
) -> None:
    """Fill ``pairs`` from column ``first`` on. A simplex's multiplier is taken off its duals."""
    for i in range(len(values)):
        pairs[0, first + i] = values[i]
        pairs[1, first + i] = duals[i] - at(sum_multipliers, i)
        pairs[2, first + i] = at(lower, i)
        pairs[3, first + i] = at(upper, i)


@borrowing
def relative_entries(out: Vector, pairs: Table, sizes: Table, noise: Entries, n: int) -> None:
    """Write each pair's relative residual: ``max(violation / V, min(|dual| / S, slack / V))``.

    The noise is taken off a variable's dual, and off a row's slack and violation.
    """
    for i in range(len(out)):
        value = pairs[0, i]
        dual = pairs[1, i]
        lower = pairs[2, i]
        upper = pairs[3, i]
        own_noise = at(noise, i)  # read inside a branch, a scalar becomes a slow masked load
        row_noise = 0.0 if i < n else own_noise
        slack = value - lower if dual > 0.0 else upper - value
        relative_dual = _clipped_ratio(abs(dual) - (own_noise - row_noise), sizes[1, i])
        complementarity = min(relative_dual, _clipped_ratio(slack - row_noise, sizes[0, i]))
        violation = max(lower - value, value - upper)
        out[i] = max(complementarity, _clipped_ratio(violation - row_noise, sizes[0, i]))


@borrowing
def overall_sizes(
    magnitudes: Vector, pairs: Table, extents: Entries, q: Entries, row_sums: Vector, n: int
) -> tuple[float, float]:
    """Return the overall primal size L and dual size Φ of an affine problem at a point.

    They come from the bounds and the entries of q that determine the point, so that a diverging
    x cannot inflate them. ``magnitudes`` receives x̄ and λ̄, which are ``|x|`` and ``|λ|`` raised
    to a positive floor. The letters are those of ``docs/stopping-test.md``.
    """
    largest_x = 0.0
    matrix_norm = 0.0  # κ
    bound_size = 0.0  # B
    offset_size = 0.0  # Q
    least_primal = np.inf  # l
    least_offset = np.inf
    for i in range(len(magnitudes)):
        value = pairs[0, i]
        dual = pairs[1, i]
        lower = pairs[2, i]
        upper = pairs[3, i]
        bound = abs(lower if value - lower <= upper - value else upper)
        unit = 1.0 if i < n else row_sums[i] or 1.0
        if i < n:
            bound = at(extents, i) or bound
            largest_x = max(largest_x, abs(value))
            matrix_norm = max(matrix_norm, row_sums[i])
            offset = abs(at(q, i))
            least_offset = min(least_offset, offset or np.inf)
            if lower < value < upper and abs(dual) < _CANCELLED * offset:
                offset_size = max(offset_size, offset)
        if 0.0 < bound < np.inf:  # a bound counts only as far as the value reaches it
            bound_size = max(bound_size, min(bound, abs(value)) / unit)
            least_primal = min(least_primal, bound / unit)

    # The smallest sizes that the data suggest. Without any data, x sizes itself.
    least_primal = min(least_primal, least_offset / matrix_norm if matrix_norm else np.inf)
    least_primal = least_primal if least_primal < np.inf else largest_x
    least_dual = min(least_offset, matrix_norm * least_primal if matrix_norm else np.inf)  # φ
    least_dual = least_dual if least_dual < np.inf else 1.0  # infinite if F is zero

    explained = max(bound_size, offset_size / matrix_norm if matrix_norm else 0.0)
    primal_size = max(min(largest_x, _LEEWAY * explained), least_primal)
    dual_size = max(offset_size, matrix_norm * bound_size, least_dual)

    for i in span(0, n):
        scale = dual_size / row_sums[i] if dual_size < primal_size * row_sums[i] else primal_size
        offset = abs(at(q, i))
        if 0.0 < offset < _LEAST_FRACTION * scale * row_sums[i]:  # a tiny q gives a finer scale
            scale = max(offset / (_LEAST_FRACTION * row_sums[i]), _LEAST_FRACTION * scale)
        magnitudes[i] = max(abs(pairs[0, i]), least_primal, _LEAST_FRACTION * scale)
    for i in span(n, len(magnitudes)):
        least = max(least_dual, _LEAST_FRACTION * dual_size) / (row_sums[i] or 1.0)
        magnitudes[i] = max(abs(pairs[1, i]), least)
    return primal_size, dual_size


@borrowing
def entry_sizes(
    sizes: Table,
    magnitudes: Vector,
    terms: Vector,
    row_sums: Vector,
    n: int,
    overall: tuple[float, float],
) -> None:
    """Write each entry's V and S: the overall size, capped at a multiple of its own terms."""
    primal_size, dual_size = overall
    for i in span(0, n):
        sizes[0, i] = min(primal_size, _LEEWAY * magnitudes[i])
        sizes[1, i] = min(dual_size, _LEEWAY * terms[i])
    for i in span(n, len(terms)):
        row_size = min(primal_size * row_sums[i], _LEEWAY * terms[i])
        # An empty row still needs a size, since its bounds may miss zero by mere rounding.
        sizes[0, i] = row_size if row_sums[i] else _LEAST_FRACTION * primal_size
        sizes[1, i] = min(dual_size / (row_sums[i] or 1.0), _LEEWAY * magnitudes[i])
