"""Questions about a flat MDP that depend only on which transitions are possible."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from dpsolve.mdp.step import Step, csr
from dpsolve.support.arrays import Array, owners
from dpsolve.support.jit import kernel


class Graph:
    """The pairs of a step with one factor, and for each state the pairs that can lead to it."""

    def __init__(self, step: Step) -> None:
        (self.matrix,) = step.factors
        self.size, self.first = step.states, step.first
        self.owner = owners(step.first)
        self.pair_of_entry = owners(self.matrix.indptr)
        reverse = self.matrix.tocsc()
        self._back = (reverse.indptr.astype(np.int64), reverse.indices.astype(np.int64), self.owner)

    def _pairs_with(self, entries: Array) -> Array:
        return np.bincount(self.pair_of_entry[entries], minlength=len(self.owner)) > 0

    def _leaving(self, labels: Array) -> Array:
        source = labels[self.owner][self.pair_of_entry]
        return self._pairs_with(source != labels[self.matrix.indices])

    def has_pair(self, allowed: Array) -> Array:
        return np.bincount(self.owner[allowed], minlength=self.size) > 0

    def lowest(self, allowed: Array) -> Array:
        """Each state's first allowed pair; its very first where none is allowed."""
        pairs = np.where(allowed, np.arange(len(allowed)), len(allowed))
        found = np.minimum.reduceat(pairs, self.first[:-1])
        return np.where(found < len(allowed), found, self.first[:-1])

    def end_components(self, allowed: Array) -> tuple[Array, Array]:
        """The largest sets of states in which `allowed` pairs can circle for ever.

        Returns each state's component (-1 for none), and the pairs that stay inside theirs.
        """
        moves = self._leaving(np.arange(self.size))
        loops, live = allowed & ~moves, allowed & moves
        while True:
            _prune(*self._back, live, np.zeros(self.size, np.bool_))
            entries = live[self.pair_of_entry]
            ends = self.owner[self.pair_of_entry[entries]], self.matrix.indices[entries]
            links = sp.csr_array((np.ones(len(ends[0])), ends), shape=(self.size, self.size))
            labels = csgraph.connected_components(links, connection="strong")[1]
            leaving = live & self._leaving(labels)
            if not leaving.any():
                break
            live &= ~leaving
        members = self.has_pair(live | loops)
        component = np.full(self.size, -1)
        component[members] = np.unique(labels[members], return_inverse=True)[1]
        return component, live | loops

    def approach(self, allowed: Array, goal: Array) -> tuple[Array, Array]:
        """The states that can reach `goal`, and for those outside it a pair that leads closer."""
        reached, pairs = goal.copy(), np.full(self.size, -1)
        _approach(*self._back, allowed, reached, pairs)
        return reached, pairs

    def surely_reaching(self, goal: Array) -> tuple[Array, Array]:
        """The states that can reach `goal` with probability 1, and the pairs that keep it so."""
        safe = np.ones(len(self.owner), np.bool_)
        while True:
            reached = self.approach(safe, goal)[0]
            if not (safe & ~reached[self.owner]).any():
                return reached, safe
            safe &= reached[self.owner]
            _prune(*self._back, safe, goal)


def reachable(matrix: sp.csr_array, starts: Array) -> Array:
    """Which states a chain can visit from `starts`."""
    size = matrix.shape[0]
    indices, first = np.append(matrix.indices, starts), np.append(matrix.indptr, 0)
    first[-1] = len(indices)
    rooted = csr(np.ones(len(indices)), indices, first, size + 1)
    seen = np.zeros(size + 1, np.bool_)
    seen[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return seen[:-1]


@kernel
def _prune(first: Array, sources: Array, owner: Array, live: Array, keep: Array) -> None:
    """Drop every pair that can lead to a state with no pair left, other than those to `keep`."""
    counts = keep.astype(np.int64)
    for pair in range(len(live)):
        counts[owner[pair]] += live[pair]
    queue, end = np.empty(len(counts), np.int64), 0
    for state in range(len(counts)):
        if counts[state] == 0:
            queue[end] = state
            end += 1
    for head in range(len(counts)):
        if head == end:
            break
        for pair in sources[first[queue[head]] : first[queue[head] + 1]]:
            if live[pair]:
                live[pair] = False
                counts[owner[pair]] -= 1
                if counts[owner[pair]] == 0:
                    queue[end] = owner[pair]
                    end += 1


@kernel
def _approach(
    first: Array, sources: Array, owner: Array, allowed: Array, reached: Array, pairs: Array
) -> None:
    queue, end = np.empty(len(reached), np.int64), 0
    for state in range(len(reached)):
        if reached[state]:
            queue[end] = state
            end += 1
    for head in range(len(reached)):
        if head == end:
            break
        for pair in sources[first[queue[head]] : first[queue[head] + 1]]:
            if allowed[pair] and not reached[owner[pair]]:
                reached[owner[pair]], pairs[owner[pair]] = True, pair
                queue[end] = owner[pair]
                end += 1
