"""The compiled loops behind explicit operators.

Indices are unsigned, which spares numba its check for negative ones in every inner loop.
"""

import numpy as np
import scipy.sparse as sp

from dpsolve.support.arrays import Array
from dpsolve.support.jit import in_slices, kernel


def unsigned(indices: Array) -> Array:
    return indices.view(np.uint32 if indices.itemsize == 4 else np.uint64)


def multiply(matrix: sp.csr_array, vector: Array, scale: float = 1.0) -> Array:
    """`scale * matrix @ vector`, on all cores."""
    out = np.empty(matrix.shape[0])
    parts = unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data
    in_slices(_multiply, len(out), len(matrix.data), *parts, vector, scale, out)
    return out


@kernel
def _multiply(
    start: int,
    stop: int,
    first: Array,
    columns: Array,
    weights: Array,
    vector: Array,
    scale: float,
    out: Array,
) -> None:
    for row in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for entry in range(first[row], first[row + np.uint64(1)]):
            total += weights[entry] * vector[columns[entry]]
        out[row] = scale * total


@kernel
def choose(
    start: int,
    stop: int,
    first: Array,
    rows: Array,
    cost: Array,
    ahead: Array,
    slack: float,
    best: Array,
    slots: Array,
) -> None:
    """Each state's least `cost + ahead[rows]`; with `slots`, the first to come within `slack`."""
    shared = len(rows) > 0
    for state in range(start, stop):
        low, high = first[state], first[state + 1]
        least = np.inf
        for pair in range(low, high):
            least = min(least, cost[pair] + ahead[rows[pair] if shared else pair])
        best[state] = least
        if len(slots):
            slot = np.uint64(0)
            for pair in range(low, high):
                if cost[pair] + ahead[rows[pair] if shared else pair] <= least + slack:
                    slot = pair - low
                    break
            slots[state] = slot


@kernel
def extremes(after: Array, before: Array) -> tuple[float, float, float, float]:
    """The range of `after - before`, and the range of `after`, in one pass."""
    low, high, least, most = np.inf, -np.inf, np.inf, -np.inf
    for i in range(len(after)):
        change = after[i] - before[i]
        low, high = min(low, change), max(high, change)
        least, most = min(least, after[i]), max(most, after[i])
    return low, high, least, most
