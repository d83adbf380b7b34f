"""What claims are judged on: a solution at full precision, and bounds on its errors."""

from functools import cached_property
from typing import Any

import numpy as np

from dpsolve.mdp.space import Grid
from dpsolve.solvers.criteria import Average, Finite
from dpsolve.solvers.iteration import GainGauge, iterate
from dpsolve.solvers.occupation import anchor_mass, reached
from dpsolve.solvers.operator import ActionValues, Operator
from dpsolve.solvers.run import Run
from dpsolve.solvers.solution import Solution
from dpsolve.solvers.solve import solve
from dpsolve.support import memory
from dpsolve.support.arrays import Array, offsets, peak
from dpsolve.support.errors import NotConverged

CHUNK = 600_000


def _tightened(solution: Solution) -> Solution:
    if solution._answer.resolved:
        return solution
    try:
        tight = solve(
            solution._operator,
            solution.criterion,
            tolerance=1e-300,
            start_from=solution,
            max_iterations=3000,
        )
    except NotConverged as error:
        tight = error.solution
    return tight if np.max(tight._answer.radius) < np.max(solution._answer.radius) else solution


class Evidence:
    """A solution, tightened as far as float64 allows.

    Attributes:
        tie: A difference this small is rounding, and counts as none.
        window: Actions further than this from the best are not kept.
    """

    def __init__(self, solution: Solution) -> None:
        memory.require(60 * solution.states, f"Checking claims on {solution.states:,} states")
        self.solution = _tightened(solution)
        self.about, answer = solution._about, self.solution._answer
        self.periods = len(answer.ahead)
        vectors = [*answer.ahead, answer.operator.backup(answer.ahead[0])]
        self._scale = max(peak(vector[np.isfinite(vector)]) for vector in vectors)
        self._noise = answer.operator.rounding(self._scale, self._scale)
        # One huge value makes the rounding large, which is no reason to overlook the others.
        sizes = np.abs(vectors[-1][np.isfinite(vectors[-1]) & (vectors[-1] != 0)])
        usual = float(np.median(sizes)) if len(sizes) else np.inf
        self.tie, self.window = min(10 * self._noise, 1e-7 * usual), 1e-5 * self._scale
        self._near: dict[int, ActionValues] = {}
        self._levels: dict[int, Array] = {}

    @cached_property
    def error(self) -> float:
        """A proven bound on the error of each value, relative value and action value."""
        radius = float(np.max(self.solution._answer.radius))
        average = isinstance(self.solution.criterion, Average)
        return (self._bias_error(radius) if average else radius) + self._noise

    def _bias_error(self, radius: float) -> float:
        """Brackets the relative values `h`, taken as 0 in a much visited state `z`.

        If `Tw - w` is above the optimal gain in every state but `z`, then `w - h` is greatest at
        `z`, and so `w <= h`. A small extra cost in `z` raises the gain just enough to make such a
        `w`, and a small rebate gives a bound from above.
        """
        answer, problem = self.solution._answer, self.solution._operator
        operator, values = answer.operator, answer.ahead[0]
        if operator is not problem:
            radius *= max(float(step.durations.max()) for step in problem.explicit().steps)
        mass = anchor_mass(operator, answer.slots, long_run=True)
        z, room = int(mass.argmax()), radius + self._noise
        error, others = 0.0, np.arange(operator.size) != z
        for sign in (1, -1):
            nudged: Any = _Nudged(operator, z, sign * 16 * room / mass[z])
            point = iterate(nudged, GainGauge(), Run(max_iterations=3000), values.copy(), 4 * room)
            excess = sign * (point.backed - point.values - answer.charge)[others]
            if not excess.min(initial=np.inf) > radius + point.noise:
                return np.inf
            error = max(error, peak(point.values - point.values[z] - values + values[z]))
        return error

    def near_optimal(self, period: int) -> ActionValues:
        """Each state's actions within `window` of the best, and how much each loses."""
        if period not in self._near:
            self._near = {period: self._find_near_optimal(period)}
        return self._near[period]

    def _find_near_optimal(self, period: int) -> ActionValues:
        parts, size = [], self.solution.states
        for low in range(0, size, CHUNK):
            first, action, loss = self.losses(np.arange(low, min(low + CHUNK, size)), period)
            kept = loss <= self.window
            parts.append(
                (
                    np.add.reduceat(kept, first[:-1], dtype=np.int32),
                    action[kept].astype(np.int32),
                    loss[kept],
                )
            )
        counts, action, loss = map(np.concatenate, zip(*parts, strict=True))
        return ActionValues(offsets(counts), action, loss)

    def losses(self, states: Array, period: int) -> ActionValues:
        first, action, cost = self.solution._action_costs(states, period)
        least = np.repeat(np.minimum.reduceat(cost, first[:-1]), np.diff(first))
        return ActionValues(
            first, action, np.subtract(cost, least, np.zeros(len(cost)), where=cost > least)
        )

    def levels(self, column: int) -> Array:
        """The values that a state variable takes, in rising order."""
        space = self.about.space
        if isinstance(space, Grid):
            return space.lows[column] + np.arange(space.counts[column])
        if column not in self._levels:
            chunks = np.array_split(np.arange(space.size), space.size // CHUNK + 1)
            found = [np.unique(space.rows(chunk)[:, column]) for chunk in chunks]
            self._levels[column] = np.unique(np.concatenate(found))
        return self._levels[column]

    def values(self, period: int) -> Array:
        bias = self.solution.bias
        return self.solution.values_at(period) if bias is None else bias

    @cached_property
    def _visited(self) -> list[Array]:
        solution, operator = self.solution, self.solution._operator
        if not isinstance(solution.criterion, Finite):
            return [reached(operator, solution._slots())]
        mass, visits, found = operator.start_mass(), np.zeros(solution.states), []
        for period in range(self.periods):
            mass = 1.0 * (operator.advance(solution._slots(period), mass, visits) > 0)
            found.append(visits > 0)
        return found

    def visited(self, period: int) -> Array:
        """The states that the optimal policy can be in, from the start."""
        return self._visited[period]


class _Nudged:
    """An operator with a little more cost in one anchor."""

    def __init__(self, operator: Operator, state: int, extra: float) -> None:
        self.operator, self.state, self.extra = operator, state, extra

    def __getattr__(self, name: str) -> Any:
        return getattr(self.operator, name)

    def _nudge(self, backed: Array) -> Array:
        backed[self.state] += self.extra
        return backed

    def backup(self, values: Array) -> Array:
        return self._nudge(self.operator.backup(values))

    def improve(self, values: Array, slack: float) -> tuple[Array, Array]:
        backed, slots = self.operator.improve(values, slack)
        return self._nudge(backed), slots
