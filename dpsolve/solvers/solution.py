"""The result of a solve or of an exact evaluation."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from dpsolve.mdp.chain import Chain
from dpsolve.mdp.step import join
from dpsolve.solvers import criteria
from dpsolve.solvers.answer import Answer
from dpsolve.solvers.criteria import Average, Criterion, Finite
from dpsolve.solvers.explicit import Explicit
from dpsolve.solvers.measures import Flow, near_the_cut
from dpsolve.solvers.operator import ActionValues, Operator
from dpsolve.support import memory
from dpsolve.support.archive import plain, write_archive
from dpsolve.support.arrays import Array, peak
from dpsolve.support.errors import InvalidModel
from dpsolve.support.files import PathLike
from dpsolve.support.numbers import outward
from dpsolve.support.table import Table, Tabular, write_csv

_CHUNK = 200_000


@dataclass(frozen=True)
class Effort:
    method: str
    iterations: int
    seconds: float
    history: list[tuple[float, float]]


class Solution(Tabular):
    """A policy, its value, and bounds that contain the truth.

    Arrays are indexed by state number and made on first use. Methods take a state as its name,
    its number, or a mapping of its variables, and under `Finite` a `period` counted from 0.

    Attributes:
        criterion: What the policy is judged by.
        model: The `Model` or `MDP` that was solved, if it is at hand.
        method: The algorithm that was used.
        iterations: How many full backups it took.
        seconds: How long it took, with building the problem.
        history: The bounds on `value` after each iteration.
        notes: Anything that qualifies the result.
    """

    def __init__(
        self, operator: Operator, criterion: Criterion, answer: Answer, effort: Effort
    ) -> None:
        self._operator, self._answer, self._effort = operator, answer, effort
        self._about = operator.about
        self.criterion = criterion
        self.model: Any = None
        self.method, self.iterations, self.seconds = (
            effort.method,
            effort.iterations,
            effort.seconds,
        )
        self.history = effort.history
        self.notes: list[str] = []
        self._latest: tuple[int, Array] | None = None
        # If this is a given policy's value and no optimum: its name, and the policy if at hand.
        self._evaluated, self._policy = "", cast(Any, None)

    @property
    def states(self) -> int:
        """The number of states."""
        return self._about.space.size

    def state(self, index: int) -> Any:
        """The state with this number: its name, or its variables."""
        return self._about.space.state(index)

    def index(self, state: Any) -> int:
        """The number of a state."""
        if isinstance(state, Mapping) and self._about.phase == "step":
            state = {"step": 1, **state}
        return self._about.space.index(state)

    @cached_property
    def value(self) -> float:
        """The value from the start state, in the problem's own sign."""
        answer, starts = self._answer, self._about.starts
        if answer.gain is not None:
            costs = np.broadcast_to(answer.gain, self.states)[starts]
        else:
            backed = answer.ahead[0]
            if isinstance(self.criterion, Finite):
                backed = self._following(0).backup(backed)
            costs = backed[starts - answer.operator.anchors.start]
        return float(self._about.sign * costs.sum()) + 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        """Lower and upper bounds on `value`."""
        radius = float(np.broadcast_to(self._answer.radius, self.states)[self._about.starts].sum())
        return self.value - radius, self.value + radius

    def _costs(self, period: int = 0) -> Array:
        """Every state's value as a cost; under `Average`, its relative value."""
        answer = self._answer
        memory.require(24 * self.states, f"An array over {self.states:,} states")
        if answer.operator.size == self.states and not isinstance(self.criterion, Finite):
            return answer.ahead[0] - self._offset
        costs = self._following(period).unroll(answer.ahead[self._period(period)])
        if not isinstance(self.criterion, Average | Finite):
            costs[answer.operator.anchors.start : answer.operator.anchors.stop] = answer.ahead[0]
        if answer.charge or self._offset:
            steps = answer.operator.steps
            for k in range(len(steps) - 1):
                costs[steps[k] : steps[k + 1]] -= self._still_due(k) + self._offset
        return costs

    def _following(self, period: int) -> Operator:
        """The operator whose backup is the policy's own in `period`."""
        operator, slots = self._answer.operator, self._answer.slots
        if np.ndim(slots) < 2:
            return operator
        return Explicit(operator.explicit()._under(self._slots(period)), self.criterion.discount)

    def _still_due(self, step: Any) -> Any:
        """The share of the gain that falls on the rest of a period."""
        return self._answer.charge * (1 - step / (len(self._answer.operator.steps) - 1))

    @property
    def _offset(self) -> float:
        answer = self._answer
        start = self._about.starts[0] - answer.operator.anchors.start
        return 0.0 if answer.gain is None else float(answer.ahead[0][start])

    @cached_property
    def values(self) -> Array:
        """Each state's value: under `Average` its gain, under `Finite` that of the first period."""
        if self._answer.gain is None:
            return self.values_at(0)
        memory.require(8 * self.states, f"An array over {self.states:,} states")
        return np.full(self.states, self._about.sign * self._answer.gain + 0.0)

    def values_at(self, period: int) -> Array:
        """Under `Finite`, each state's value with the periods from `period` on still to come."""
        return self.values if self._answer.gain is not None else self._signed(self._costs(period))

    def _signed(self, costs: Array) -> Array:
        return self._about.sign * costs + 0.0

    @property
    def lower(self) -> Array:
        """A proven bound below each of `values`."""
        return self.values - self._answer.radius

    @property
    def upper(self) -> Array:
        """A proven bound above each of `values`."""
        return self.values + self._answer.radius

    @cached_property
    def bias(self) -> Array | None:
        """Under `Average`, the relative values, with 0 at the start state; otherwise None."""
        return None if self._answer.gain is None else self._signed(self._costs())

    def _period(self, period: int) -> int:
        if not isinstance(self.criterion, Finite):
            return 0
        if not isinstance(period, int | np.integer) or not 0 <= period < self.criterion.horizon:
            raise InvalidModel(f"The period must be from 0 to {self.criterion.horizon - 1}.")
        return int(period)

    def _slots(self, period: int = 0) -> Array:
        answer = self._answer
        if answer.slots is not None:
            return answer.slots if answer.slots.ndim == 1 else answer.slots[self._period(period)]
        if self._latest is None or self._latest[0] != period:
            ahead = answer.ahead[self._period(period)]
            slack = answer.operator.rounding(peak(ahead), peak(answer.operator.backup(ahead)))
            self._latest = period, answer.operator.improve(ahead, slack)[1]
        return self._latest[1]

    def _actions(self, period: int = 0, states: Array | slice = slice(None)) -> Array:
        return self._operator.actions(self._slots(period), states)

    @cached_property
    def policy(self) -> Array:
        """Each state's action by number; under `Finite`, one such row for each period."""
        periods = self.criterion.horizon if isinstance(self.criterion, Finite) else 0
        memory.require(16 * self.states * max(periods, 1), f"A policy over {self.states:,} states")
        rows = [self._actions(period) for period in range(periods)] or self._actions()
        return np.array(rows, np.int64)

    @cached_property
    def _cut_off(self) -> Array | None:
        """For each period, the states whose figures are bent by a limit on the state space."""
        if "cut" not in self._about.accounts.shapes or self._operator.matrix_free:
            return None
        return near_the_cut(
            self._operator.explicit(),
            list(map(self._slots, range(len(self._answer.ahead)))),
            isinstance(self.criterion, Finite),
        )

    def _trusted(self, state: Any, period: int) -> int:
        index = self.index(state)
        if self._cut_off is not None and self._cut_off[self._period(period), index]:
            warnings.warn(
                "This state is near a limit on the state space, so its figures are those of the "
                "cut-off problem. Widen the model's limits.",
                stacklevel=3,
            )
        return index

    def action(self, state: Any, period: int = 0) -> Any:
        """What the policy does in `state`. Among tied actions it takes the lowest."""
        index = self._trusted(state, period)
        return self._about.action(index, self._actions(period, np.array([index]))[0])

    def _action_costs(self, states: Array, period: int = 0) -> ActionValues:
        answer = self._answer
        first, action, costs = answer.operator.action_values(
            answer.ahead[self._period(period)], states
        )
        if answer.gain is not None:
            step = np.searchsorted(answer.operator.steps, states, "right") - 1
            costs -= np.repeat(self._still_due(step) + self._offset, np.diff(first))
        return ActionValues(first, action, costs)

    def action_values(self, state: Any, period: int = 0) -> dict[Any, float]:
        """The value of each allowed action in `state`, if the policy is followed afterwards."""
        index = self._trusted(state, period)
        _, actions, costs = self._action_costs(np.array([index]), period)
        return dict(
            zip(self._about.actions(index, actions), self._signed(costs).tolist(), strict=True)
        )

    def optimal_actions(self, state: Any, period: int = 0) -> list[Any]:
        """The actions in `state` that the bounds cannot tell from the best."""
        index = np.array([self._trusted(state, period)])
        _, actions, costs = self._action_costs(index, period)
        close = (costs <= costs.min() + self._tie_margin) | (
            actions == self._actions(period, index)
        )
        return self._about.actions(index[0], actions[close])

    @property
    def _tie_margin(self) -> float:
        # Relative values can be off by the gain's error times the time that the chain takes to mix.
        return float(np.max(self._answer.radius)) * (2 if self._answer.gain is None else 20)

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self._operator, self.criterion, self._slots)

    @cached_property
    def measures(self) -> dict[str, Any]:
        """The parts of `value`, and the model's other measures, weighted as `value` is."""
        accounts = self._about.accounts
        if not accounts.shapes or not np.isfinite(self.value):
            return {}
        totals, (lower, upper) = self._flow.totals(), self.bounds
        parts = totals[: accounts.part_columns]
        # The parts come from another calculation than the value, so their sum is a check on both.
        miss = max(lower - parts.sum(), parts.sum() - upper)
        if (
            miss > 1e-6 * np.abs(parts).sum() + 1e-12
            and getattr(self.criterion, "terminal_values", None) is None
        ):
            self.notes.append(
                f"The parts and measures are approximate: the parts miss the value by {miss:.1g}."
            )
        return accounts.measures(totals)

    def occupation(self) -> Array:
        """How often each state's action is taken from the start: the linear program's dual.

        That is per unit of time under `Average`, and the expected discounted count otherwise.
        """
        return np.asarray(sum(self._flow.visits()))

    def chain(self, period: int = 0) -> Chain:
        """The policy's Markov chain: its classes, period, stationary and visited states."""
        chosen = self._operator.explicit()._under(self._slots(period))
        return Chain(join(list(chosen.steps)).factors[0], self._about.starts)

    def to_record(self) -> dict[str, Any]:
        """What `dpsolve solve --json` prints."""
        lower, upper = self.bounds
        record = {"model": self._about.model, "parameters": self._about.parameters}
        record |= criteria.to_keys(self.criterion)
        figures = {"value": self.value, "lower": lower, "upper": upper, "states": self.states}
        effort = {"method": self.method, "iterations": self.iterations, "seconds": self.seconds}
        rest = {"measures": self.measures, "settings": self._about.settings, "notes": self.notes}
        return plain(record | figures | effort | rest)

    def _columns(self) -> list[str]:
        about, finite = self._about, isinstance(self.criterion, Finite)
        decision = about.decisions[0] if len(set(about.decisions)) == 1 else "action"
        worth = ["value"] if self._answer.gain is None else ["gain", "bias"]
        return ["period"] * finite + [*about.space.layout.columns, decision, *worth]

    def _rows(self) -> Iterator[list[Any]]:
        about, finite = self._about, isinstance(self.criterion, Finite)
        for period in range(len(self._answer.ahead)):
            worth = [self.values_at(period)] + ([] if self.bias is None else [self.bias])
            for low in range(0, self.states, _CHUNK):
                states = np.arange(low, min(low + _CHUNK, self.states))
                names = about.space.names
                rows = [[names[i]] for i in states] if names else about.space.rows(states).tolist()
                actions = map(about.action, states.tolist(), self._actions(period, states))
                figures = (column[states].tolist() for column in worth)
                for row, *rest in zip(rows, actions, *figures, strict=True):
                    yield [period] * finite + row + rest

    def table(self) -> Table:
        """The policy and the values, with a row for each state."""
        rows = self.states * len(self._answer.ahead)
        memory.require(300 * rows, f"A table of {rows:,} rows", "Save it as .csv or .npz instead.")
        return Table(self._columns(), list(self._rows()))

    def _summary(self) -> Table:
        record = self.to_record()
        keys = ("model", "criterion", "value", "lower", "upper", "states", "method", "iterations")
        rows = [[key, record[key]] for key in keys] + list(map(list, self.measures.items()))
        return Table(["", "solution"], rows + [["note", note] for note in self.notes])

    def __repr__(self) -> str:
        lower, upper = outward(*self.bounds)
        return (
            f"<Solution: {self.criterion.name} {self._about.objective} {self.value:.9g}, "
            f"within [{lower}, {upper}], {self.states:,} states>"
        )

    def save(self, path: PathLike) -> None:
        """Write the policy table as `.csv`, or else a result that `dpsolve.load` reads."""
        if Path(path).suffix.lower() == ".csv":
            write_csv(path, self._columns(), self._rows())
            return
        answer = self._answer
        own = None if answer.operator is self._operator else answer.operator.export()
        content = {
            "operator": self._operator.export(),
            "criterion": criteria.to_keys(self.criterion),
            "answer": vars(answer) | {"operator": own},
            "effort": asdict(self._effort),
            "measures": self.measures,
            "notes": self.notes,
            "evaluated": self._evaluated,
        }
        write_archive(path, "solution", content)
