"""Curtis and Reid's scaling, for data in which each entry is multiplied by three factors.

An example is the congruence ``D F D`` of a matrix ``F`` whose variable is scaled too.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.linalg.logarithms import balance_logarithms
from fastvi_kernels.scalars import Vector

# An entry this small beside the largest may be rounding error, whose logarithm would mislead.
_NOISE = 1e-15
_UNEVEN = math.log(5.0)  # factors are worth applying only if two of them differ at least fivefold
# Factors can differ by chance, by this many standard deviations of the scaled entries' logarithms.
# Applying such factors doubles the steps on truss design problems.
_CHANCE = 2.5


class Balance(NamedTuple):
    logarithms: Vector  # of the factors
    least_difference: float  # two logarithms must differ by this much for scaling to be worthwhile


def balance(parts: Sequence[Vector], owners: Sequence[Any], count: int) -> Balance:
    """Find ``count`` scale factors that bring the entries of all the ``parts`` closest to 1.

    Closeness is by least squares on the logarithms. ``owners`` is three arrays, which give the
    indices of the three factors of each entry.
    """
    sizes = [np.abs(part) for part in parts]
    is_datum = np.concatenate([part > _NOISE * part.max(initial=0.0) for part in sizes])
    table = np.column_stack(owners)[is_datum].astype(np.int32)
    data = np.log(np.concatenate(sizes)[is_datum])
    logarithms = np.zeros(count)
    balance_logarithms(logarithms, table, data)
    scatter = float(np.std(data + logarithms[table].sum(axis=1))) if len(data) else 0.0
    return Balance(logarithms, _UNEVEN + _CHANCE * scatter)
