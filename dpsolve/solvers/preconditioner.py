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
_RESTORED, _SHORT = 0.8, 10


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

    Where rows are short, most of the fill that is dropped goes back on the diagonal, which keeps
    the smooth, slow modes of a walk on a grid. With long rows that overshoots.
    """
    short = len(weights) <= _SHORT * len(pivots)
    for row in range(np.uint64(len(pivots))):
        pivot, entry, end = 1.0, np.uint64(first[row]), np.uint64(first[row + ONE])
        while entry < end and columns[entry] < row:
            if short:
                other, back = np.uint64(columns[entry]), 0.0
                for mirror in range(split[other, 1], first[other + ONE]):
                    back += scale * weights[mirror] * (columns[mirror] == row)
                fill = back + _RESTORED * (upper[other] - back)
                pivot -= scale * weights[entry] * pivots[other] * fill
            entry += ONE
        split[row, 0] = entry
        while entry < end and columns[entry] == row:
            pivot, entry = pivot - scale * weights[entry], entry + ONE
        split[row, 1], upper[row] = entry, 0.0
        for above in range(entry, end if short else entry):
            upper[row] += scale * weights[above]
        pivots[row] = 1 / max(pivot, 1e-6)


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
    """Each row waits for the one before it, so the entry nearest the diagonal is added last."""
    size: Any = np.uint64(len(out))
    for row in range(size):
        total, share = vector[row] * pivots[row], scale * pivots[row]
        for entry in range(first[row], split[row, 0]):
            total += share * weights[entry] * out[columns[entry]]
        out[row] = total
    for done in range(size):
        row = size - ONE - done
        total, share, last = out[row], scale * pivots[row], np.uint64(first[row + ONE])
        while last > split[row, 1]:
            last -= ONE
            total += share * weights[last] * out[columns[last]]
        out[row] = total
