"""Curtis and Reid's scaling of data in which each entry takes three factors, as in ``D F D x``."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.linalg.logarithms import balance_logarithms
from fastvi_kernels.scalars import Vector

_NOISE = 1e-15  # of the largest entry: one below it may be rounding, whose logarithm would mislead
_UNEVEN = math.log(5.0)  # the ratio of two factors from which they are worth applying
# Times the scatter that the factors leave in the logarithms: so much of their range may be chance.
# Applying such factors doubled the steps on truss designs.
_CHANCE = 2.5


class Balance(NamedTuple):
    logarithms: Vector  # of the factors
    least_difference: float  # between two of those that is worth acting on


def balance(parts: Sequence[Vector], owners: Sequence[Any], count: int) -> Balance:
    """Find ``count`` factors that bring the entries of all the ``parts`` closest to 1.

    Each of the three ``owners`` has, for every entry, the number of one of its factors.
    """
    sizes = [np.abs(part) for part in parts]
    is_datum = np.concatenate([part > _NOISE * part.max(initial=0.0) for part in sizes])
    table = np.column_stack(owners)[is_datum].astype(np.int32)
    data = np.log(np.concatenate(sizes)[is_datum])
    logarithms = np.zeros(count)
    balance_logarithms(logarithms, table, data)
    scatter = float(np.std(data + logarithms[table].sum(axis=1))) if len(data) else 0.0
    return Balance(logarithms, _UNEVEN + _CHANCE * scatter)
