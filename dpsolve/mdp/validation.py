"""Checking state-action pairs, with errors that name the state and action at fault."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpsolve.mdp.description import Description
from dpsolve.mdp.space import Grid
from dpsolve.mdp.step import Step, csr, row_sums, with_data
from dpsolve.support.arrays import EPSILON, Array, offsets, owners
from dpsolve.support.errors import InvalidModel

# Sums this close to 1 are rounding, as in ten times 0.1. Anything further off is a mistake.
SUM_SLACK = 1e-9


def _names(names: Sequence[Any] | None, count: int | None, what: str) -> list[Any] | None:
    if names is None:
        return None
    listed = [name.item() if isinstance(name, np.generic) else name for name in names]
    if count is not None and len(listed) != count:
        raise InvalidModel(f"There are {count} {what}s, but {len(listed)} {what} names.")
    for name, times in Counter(listed).most_common(1):
        if times > 1:
            raise InvalidModel(f"The {what} name {name!r} is used twice.")
    return listed


def expectation(matrix: sp.csr_array, amounts: Array) -> tuple[Array, float]:
    """Each row's mean of per-entry `amounts`, and the most that cancellation may have lost."""
    mean = row_sums(with_data(matrix, matrix.data * amounts))
    size = row_sums(with_data(matrix, matrix.data * np.abs(amounts)))
    noise = (np.diff(matrix.indptr) + 2) * EPSILON * (size - np.abs(mean))
    # A fair gamble must come out as exactly 0: under Total that decides what is finite.
    mean[np.abs(mean) < noise] = 0.0
    return mean, 2 * float(noise[np.isfinite(noise)].max(initial=0.0))


@dataclass(frozen=True)
class RawPairs:
    """Pairs as the user gave them. Amounts and times are `(pairs,)`, or sparse like `matrix`."""

    states: Array
    actions: Array
    matrix: sp.csr_array
    amounts: Any
    times: Any
    action_count: int | None = None

    def checked(
        self,
        maximize: bool,
        terminal: Sequence[Any],
        state_names: Sequence[Any] | None,
        action_names: Sequence[Any] | None,
        start: Any,
        normalize: bool,
    ) -> tuple[tuple[Step], Description, Array, None, float]:
        """The fields of a valid `MDP`."""
        size = self.matrix.shape[1]
        space = Grid.numbered(size, _names(state_names, size, "state"))
        names = _names(action_names, self.action_count, "action")
        if self.states.max(initial=0) >= size:
            raise InvalidModel(f"State {self.states.max()} is listed, but P has {size} columns.")
        if self.actions.max(initial=0) >= (len(names) if names else 2**31):
            raise InvalidModel(f"Action {self.actions.max()} is listed, but is out of range.")
        starts = np.array([0 if start is None else space.index(start)])
        about = Description(space, starts, maximize, action_names=[names])
        terminal = [terminal] if np.isscalar(terminal) else terminal
        if np.asarray(terminal).dtype == bool:
            raise InvalidModel("terminal is a list of states, not a mask: use np.flatnonzero.")
        ends = np.unique(np.array([space.index(state) for state in terminal], np.int64))
        pairs = self._ending_in(ends)._sorted(about)
        counts = np.bincount(pairs.states, minlength=size)
        if not counts.all():
            raise InvalidModel(
                f"State {space.text(int(counts.argmin()))} has no action. "
                "Give it one, or list it in `terminal`."
            )
        matrix = pairs._probabilities(about, normalize)
        amounts, error = pairs._expected(matrix, about)
        actions = pairs.actions.astype(np.int32)
        step = Step(offsets(counts), actions, about.sign * amounts + 0.0, None, (matrix,))
        return (pairs._with_times(step, about),), about, ends, None, error

    def _take(self, rows: Array) -> "RawPairs":
        parts = (self.states, self.actions, self.matrix, self.amounts, self.times)
        return RawPairs(*(part if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    def _ending_in(self, ends: Array) -> "RawPairs":
        """Each terminal state keeps one action, which stays put at no cost."""
        if not len(ends):
            return self
        lowest = np.full(self.matrix.shape[1], self.actions.max(initial=0) + 1)
        np.minimum.at(lowest, self.states, self.actions)
        lowest[lowest > self.actions.max(initial=0)] = 0
        rest = self._take(np.flatnonzero(~np.isin(self.states, ends)))
        loops = csr(np.ones(len(ends)), ends, np.arange(len(ends) + 1), self.matrix.shape[1])

        def extended(values: Any, filler: float) -> Any:
            if sp.issparse(values):
                return sp.vstack([values, (loops * filler).astype(values.dtype)], format="csr")
            return None if values is None else np.append(values, np.full(len(ends), filler))

        return RawPairs(
            np.append(rest.states, ends),
            np.append(rest.actions, lowest[ends]),
            extended(rest.matrix, 1.0),
            extended(rest.amounts, 0.0),
            extended(rest.times, 1.0),
        )

    def _sorted(self, about: Description) -> "RawPairs":
        keys = self.states * (self.actions.max(initial=0) + 1) + self.actions
        if (keys[1:] > keys[:-1]).all():
            return self
        order = np.argsort(keys, kind="stable")
        pairs = self._take(order)
        repeats = np.append(np.diff(keys[order]) == 0, False)
        pairs._refuse(repeats, about, "this pair is listed twice.")
        return pairs

    def _refuse(self, bad: Array, about: Description, fault: str, figures: Any = None) -> None:
        if bad.any():
            pair = int(bad.argmax())
            place = about.pair_text(self.states[pair], self.actions[pair])
            shown = fault if figures is None else fault.format(figures[pair])
            raise InvalidModel(f"In {place}, {shown}")

    def _probabilities(self, about: Description, normalize: bool) -> sp.csr_array:
        given = self.matrix
        coarse = given.dtype.kind == "f" and given.dtype.itemsize < 8
        slack = 8 * float(np.finfo(given.dtype).eps) if coarse else SUM_SLACK
        data = given.data.astype(np.float64)
        matrix = csr(data, given.indices.copy(), given.indptr.copy(), given.shape[1])
        sums = row_sums(matrix)
        self._refuse(~np.isfinite(sums), about, "the probabilities sum to {}.", sums)
        if data.min(initial=0) < 0:
            negative = row_sums(with_data(matrix, np.minimum(data, 0))) < 0
            self._refuse(negative, about, "a probability is negative (the sum is {:.10g}).", sums)
        self._refuse(
            sums == 0,
            about,
            "the probabilities sum to 0. If the action is not possible there, leave it out, or "
            "pass allowed= with False for it. If the process ends there, list it in `terminal`.",
        )
        self._refuse(
            (np.abs(sums - 1) > slack) & (not normalize),
            about,
            "the probabilities sum to {:.10g}, not 1. Write thirds as 1/3, or set normalize to "
            "true to divide each row by its sum.",
            sums,
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if np.abs(sums - 1).max() > 2 * EPSILON:
            matrix.data /= np.repeat(sums, np.diff(matrix.indptr))
        return matrix

    def _expected(self, matrix: sp.csr_array, about: Description) -> tuple[Array, float]:
        if sp.issparse(self.amounts):
            amounts, error = expectation(matrix, _at_entries(self.amounts, matrix))
        else:
            amounts, error = np.array(self.amounts, np.float64), 0.0
        self._refuse(
            ~(np.abs(amounts) < 1e290),
            about,
            f"the {about.objective} is {{}}. To forbid an action, leave it out or use allowed=.",
            amounts,
        )
        return amounts, error

    def _with_times(self, step: Step, about: Description) -> Step:
        if self.times is None:
            return step
        (matrix,) = step.factors
        if sp.issparse(self.times):
            times = _at_entries(self.times, matrix)
        else:
            times = np.repeat(self.times.astype(np.float64), np.diff(matrix.indptr))
        mean = expectation(matrix, times)[0]
        least = np.minimum.reduceat(times, matrix.indptr[:-1])
        bad = ~((mean > 0) & np.isfinite(mean) & (least >= 0))
        fault = "a duration is {:g}. Durations must not be negative, and must average above 0."
        self._refuse(bad, about, fault, np.where(np.isfinite(mean), least, mean))
        return replace(step, duration=mean, times=(times,))


def _at_entries(values: sp.csr_array, matrix: sp.csr_array) -> Array:
    return np.asarray(values[owners(matrix.indptr), matrix.indices], np.float64).ravel()
