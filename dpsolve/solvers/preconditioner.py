"""An incomplete factorisation of I - P that changes only the diagonal.

Applying it is a Gauss-Seidel pass up the states and another back down. Each carries information
across the whole chain, where a plain sweep moves it by one transition.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dpsolve.solvers.kernels import unsigned
from dpsolve.support.arrays import Array
from dpsolve.support.jit import lean

ONE = np.uint64(1)
RESTORED, _SHORT = 0.8, 10


class Preconditioner:
    def __init__(self, matrix: sp.csr_array, scale: float) -> None:
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        size = matrix.shape[0]
        first, self._pivots = unsigned(matrix.indptr), np.empty(size)
        self._parts = first, np.empty((size, 2), first.dtype), unsigned(matrix.indices)
        self._weights = matrix.data, scale
        _factor(*self._parts, *self._weights, self._pivots, np.empty(size))

    def __call__(self, vector: Array) -> Array:
        out = np.empty_like(vector)
        _solve(*self._parts, *self._weights, self._pivots, vector, out)
        return out


@lean
def _factor(
    first: Array,
    split: Array,
    columns: Array,
    weights: Array,
    scale: float,
    pivots: Array,
    upper: Array,
) -> None:
    """Fill in the inverse pivots, and where each row's entries below and above the diagonal meet.

    Most of the fill that is dropped goes back on the diagonal, which keeps the smooth, slow modes.
    """
    for row in range(len(pivots)):
        pivot, dropped, entry, end = 1.0, 0.0, np.int64(first[row]), np.int64(first[row + 1])
        while entry < end and columns[entry] < row:
            other, back = np.int64(columns[entry]), 0.0
            # Long rows seldom mirror each other enough to pay for the search.
            short = end - np.int64(first[row]) <= _SHORT
            for mirror in range(split[other, 1], first[other + 1] if short else split[other, 1]):
                back += scale * weights[mirror] * (columns[mirror] == row)
            pivot -= scale * weights[entry] * pivots[other] * back
            dropped += scale * weights[entry] * pivots[other] * (upper[other] - back)
            entry += 1
        split[row, 0] = entry
        while entry < end and columns[entry] == row:
            pivot, entry = pivot - scale * weights[entry], entry + 1
        split[row, 1], upper[row] = entry, 0.0
        for above in range(entry, end):
            upper[row] += scale * weights[above]
        pivots[row] = 1 / max(pivot - RESTORED * dropped, 1e-6)


@lean
def _solve(
    first: Array,
    split: Array,
    columns: Array,
    weights: Array,
    scale: float,
    pivots: Array,
    vector: Array,
    out: Array,
) -> None:
    size: Any = np.uint64(len(out))
    for row in range(size):
        total = 0.0
        for entry in range(first[row], split[row, 0]):
            total += weights[entry] * out[columns[entry]]
        out[row] = (vector[row] + scale * total) * pivots[row]
    for done in range(size):
        row, total = size - ONE - done, 0.0
        for entry in range(split[row, 1], first[row + ONE]):
            total += weights[entry] * out[columns[entry]]
        out[row] += scale * total * pivots[row]
