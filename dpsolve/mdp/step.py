"""A step: one decision, and the chance moves that lead to the next decision."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpsolve.support import memory
from dpsolve.support.arrays import Array, items_of, offsets, owners


def csr(data: Array, indices: Array, first: Array, columns: int) -> sp.csr_array:
    """A CSR matrix with the narrowest indices that fit, since sweeps are bound by memory."""
    narrow = np.int32 if max(len(data), columns) < 2**31 else np.int64
    parts = (data, indices.astype(narrow, copy=False), first.astype(narrow, copy=False))
    return sp.csr_array(parts, shape=(len(first) - 1, columns))


def with_data(matrix: sp.csr_array, data: Array) -> sp.csr_array:
    return csr(data, matrix.indices, matrix.indptr, matrix.shape[1])


def row_sums(matrix: sp.csr_array) -> Array:
    return matrix @ np.ones(matrix.shape[1])


def product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """`left @ right`, refused beforehand if it would not fit."""
    reach = with_data(left, np.ones(left.nnz)) @ np.diff(right.indptr)
    entries = int(np.minimum(reach, right.shape[1]).sum())
    memory.require(24 * entries, f"The flat matrix, with up to {entries:,} transitions,")
    result = left @ right
    return csr(result.data, result.indices, result.indptr, result.shape[1])


def export_matrix(matrix: sp.csr_array) -> list[Any]:
    return [matrix.data, matrix.indices, matrix.indptr, matrix.shape[1]]


def restore_matrix(parts: list[Any]) -> sp.csr_array:
    matrix = csr(*parts)
    matrix.check_format(full_check=True)
    return matrix


@dataclass(frozen=True)
class Step:
    """State-action pairs, with a transition matrix that is kept as a product of sparse factors.

    Attributes:
        first: `(states + 1,)`. State `s` owns pairs `first[s]:first[s + 1]`, by rising action.
        action: `(pairs,)`.
        cost: `(pairs,)`. Rewards are stored negated, so that every solver minimises.
        row: `(pairs,)`. Each pair's row of the first factor; None where pair `k` has row `k`.
        factors: Their product gives the next step's state.
        duration: One length for the whole step, or the expected length of each pair.
        times: For each factor, the time that passes along each of its entries, or None.
        tallies: `(pairs, columns)`. Expected cost parts and measures, in the user's own sign.
    """

    first: Array
    action: Array
    cost: Array
    row: Array | None
    factors: tuple[sp.csr_array, ...]
    duration: float | Array = 1.0
    times: tuple[Array | None, ...] = ()
    tallies: sp.csr_array | None = None

    @property
    def states(self) -> int:
        return len(self.first) - 1

    @property
    def durations(self) -> Array:
        return np.broadcast_to(self.duration, self.cost.shape)

    def rows_of(self, pairs: Array) -> Array:
        return pairs if self.row is None else self.row[pairs]

    def matrix(self, pairs: Array | None = None) -> sp.csr_array:
        """The factors multiplied out, with a row for each of `pairs` (default: all)."""
        rows = self.row if pairs is None else self.rows_of(pairs)
        result = self.factors[0]
        if rows is not None:
            entries = int(np.diff(result.indptr)[rows].sum())
            memory.require(12 * entries, f"The flat matrix, with {entries:,} transitions,")
            result = result[rows]
        for factor in self.factors[1:]:
            result = product(result, factor)
        return result

    def discounted(self, discount: float) -> "Step":
        """This step with the discount folded into its factors."""
        if discount == 1:
            return self
        if not self.times:
            head, *rest = self.factors
            return replace(
                self, factors=(with_data(head, head.data * discount**self.duration), *rest)
            )
        factors = tuple(
            factor if time is None else with_data(factor, factor.data * discount**time)
            for factor, time in zip(self.factors, self.times, strict=True)
        )
        return replace(self, factors=factors, times=())

    def only(self, pairs: Array) -> "Step":
        """This step with just the rising `pairs`. Each state must keep at least one."""
        counts = np.bincount(owners(self.first)[pairs], minlength=self.states)
        step = replace(
            self,
            first=offsets(counts),
            action=self.action[pairs],
            cost=self.cost[pairs],
            duration=self.durations[pairs] if np.ndim(self.duration) else self.duration,
            tallies=None if self.tallies is None else self.tallies[pairs],
        )
        if self.row is not None:
            return replace(step, row=self.row[pairs])
        head = self.factors[0]
        entries, first = items_of(head.indptr, pairs)
        packed = csr(head.data[entries], head.indices[entries], first, head.shape[1])
        times = [t if i or t is None else t[entries] for i, t in enumerate(self.times)]
        return replace(step, factors=(packed, *self.factors[1:]), times=tuple(times))

    def export(self) -> dict[str, Any]:
        tallies = None if self.tallies is None else export_matrix(self.tallies)
        return vars(self) | {"factors": list(map(export_matrix, self.factors)), "tallies": tallies}

    @classmethod
    def restore(cls, data: Mapping[str, Any]) -> "Step":
        factors = tuple(map(restore_matrix, data["factors"]))
        tallies = data["tallies"] and restore_matrix(data["tallies"])
        changed = {"factors": factors, "tallies": tallies, "times": tuple(data["times"])}
        return cls(**{**data, **changed})


def join(steps: list[Step], even: bool = False) -> Step:
    """A cycle of steps as one, over all their states. Its factors are multiplied out.

    With `even`, steps of a fixed length share the period equally, which leaves every gain as it is.
    """
    if len(steps) == 1:
        return replace(steps[0], row=None, factors=(steps[0].matrix(),), times=())
    starts = offsets(np.array([step.states for step in steps]))
    blocks = [step.matrix() for step in steps]
    shifted = [
        csr(block.data, block.indices + start, block.indptr, int(starts[-1]))
        for block, start in zip(blocks, np.roll(starts[:-1], -1), strict=True)
    ]
    whole = sp.vstack(shifted, format="csr")
    duration: float | Array = np.concatenate([step.durations for step in steps])
    if even and not np.ndim(steps[0].duration):
        duration = np.full(whole.shape[0], 1 / len(steps))
    tallies = [step.tallies for step in steps if step.tallies is not None]
    return Step(
        first=offsets(np.concatenate([np.diff(step.first) for step in steps])),
        action=np.concatenate([step.action for step in steps]),
        cost=np.concatenate([step.cost for step in steps]),
        row=None,
        factors=(csr(whole.data, whole.indices, whole.indptr, whole.shape[1]),),
        duration=duration,
        tallies=sp.vstack(tallies, format="csr") if tallies else None,
    )
