"""Direct solves with I - P, which stay defined where that matrix is singular."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from dpsolve.support.arrays import Array, owners

# Each step is given this chance of ending. Repeating a solve on its residual removes the effect.
LEAK = 1e-10
_AFFORDABLE = 3e11


def factors_cheaply(matrix: sp.csr_array) -> bool:
    """Whether an LU factorisation is affordable, going by the profile of the reordered matrix."""
    size = matrix.shape[0]
    if size <= 4000:
        return True
    # A few states that every state can jump to, as after a repair, cause no fill if they go last.
    hub = np.bincount(matrix.indices, minlength=size) + np.diff(matrix.indptr) > 10 * size**0.5
    rest = matrix[~hub][:, ~hub] if hub.any() else matrix
    if hub.sum() > 500:
        return False
    place = np.argsort(csgraph.reverse_cuthill_mckee(rest, symmetric_mode=False))
    ends = place[owners(rest.indptr)], place[rest.indices]
    widths = np.zeros(size)
    np.maximum.at(widths, np.maximum(*ends), np.abs(ends[0] - ends[1]).astype(float))
    return bool(widths @ widths < _AFFORDABLE)


class Resolvent:
    """Solves `(I - (1 - leak) P) x = b` for a matrix whose rows sum to at most 1."""

    def __init__(self, matrix: sp.csr_array, leak: float = LEAK) -> None:
        from scipy.sparse.linalg import splu

        self.matrix, self.leak = matrix, leak
        # The transpose of CSR is CSC as it stands, and is dominant by columns: no pivoting.
        system = sp.eye_array(matrix.shape[0], format="csr") - (1 - leak) * matrix
        self._factors = splu(system.T, diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def values(self, costs: Array) -> Array:
        return self._factors.solve(costs, "T")

    def visits(self, start: Array) -> Array:
        """Expected visits to each state, in a chain that ends or is discounted."""
        visits = self._factors.solve(start)
        for _ in range(4):
            visits += self._factors.solve(start + self.matrix.T @ visits - visits)
        return np.maximum(visits, 0.0)


def closed_classes(matrix: sp.csr_array) -> tuple[Array, Array]:
    """Each state's communicating class, and whether that class is never left."""
    labels = csgraph.connected_components(matrix, connection="strong")[1]
    source, target = labels[owners(matrix.indptr)], labels[matrix.indices]
    return labels, ~np.isin(labels, source[source != target])


def long_run(matrix: sp.csr_array, start: Array) -> Array:
    """The long-run share of each state from `start`, in any chain that does not end."""
    labels, closed = closed_classes(matrix)
    arrived, shares = start.copy(), np.zeros(len(start))
    if not closed.all():
        leaving = matrix[~closed]
        arrived += leaving.T @ Resolvent(leaving[:, ~closed], 0.0).visits(start[~closed])
    classes, inside = labels[closed], Resolvent(matrix[closed][:, closed])
    weights, part = np.bincount(classes, arrived[closed])[classes], np.ones(len(classes))
    for _ in range(4):
        # Inverse iteration finds each class's distribution, up to its weight.
        part = inside._factors.solve(part)
        part /= np.bincount(classes, part)[classes]
    shares[closed] = weights * part
    return shares
