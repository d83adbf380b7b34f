"""Policies: a table, a rule, a learned approximation or a user's function."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numba import types

from dpsolve.mdp.description import action_number
from dpsolve.mdp.space import Grid, Listed, grid_index, search
from dpsolve.models import stepping as at
from dpsolve.models.interpreter import Mirror
from dpsolve.models.model import Model
from dpsolve.models.program import WHOLE, Program
from dpsolve.solvers.criteria import Criterion
from dpsolve.solvers.solution import Solution
from dpsolve.support.archive import write_archive
from dpsolve.support.arrays import Array
from dpsolve.support.errors import InvalidModel
from dpsolve.support.files import PathLike
from dpsolve.support.table import cell_text

PLAN = types.int64[::1]


class Policy:
    """A way to act in one model. Any policy can be evaluated exactly, or simulated.

    Attributes:
        name: What it is called in results.
        settings: The values that it was given, or was tuned to.
        tried: If it was tuned, each combination of settings that was scored, with its cost.
        curve: If it was trained, rows of the steps so far and the mean value while exploring.
    """

    name = "policy"
    # How many periods its actions tell apart.
    _periods = 1
    # About how many stages' worth of work it does in a period.
    _effort = 0

    def __init__(self, model: Any, **settings: Any) -> None:
        self.model, self.settings = model, settings
        self.tried: list[tuple[dict[str, Any], float]] = []
        self.curve: Array = np.zeros((0, 2))
        # For rules and learners, which can be made again from a saved file.
        self._criterion: dict[str, Any] = {}

    def _routine(self, program: Program) -> tuple[int, int, int]:
        """The compiled `act(s, period)`, or `plan(s, plan)` for a whole block of decisions."""
        own = self._workspace()
        if work := own.get("work"):
            program.interpreted |= work.program.interpreted
        if self._plans:
            return *program.compile(self.plan, types.none, PLAN, **own), 1
        return *program.compile(self.act, WHOLE, WHOLE, **own), 0

    @property
    def _plans(self) -> bool:
        return hasattr(self, "plan")

    if TYPE_CHECKING:
        # Compiled code reads settings and workspace fields that no class declares.
        def __getattr__(self, name: str) -> Any: ...

    def _workspace(self) -> dict[str, Any]:
        """Fields of the compiled `self` that each thread needs its own copy of."""
        return {}

    @cached_property
    def _program(self) -> Program:
        return Program(self.model, self)

    def actions(self, state: Any, period: int = 0) -> list[tuple[str, Any]]:
        """The named decisions taken from `state` on, up to the next chance event."""
        program, schema = self._program, self.model._schema
        stage, taken = program.enter(self.model._row(state)), list[tuple[str, Any]]()
        if self._plans and schema.place[stage]:
            raise InvalidModel(f"{self.name} plans whole periods: leave {schema.phase} at 1.")
        program.clock[0] = period
        try:
            at.check_range(program.record)
            while not taken or schema.place.get(stage):
                action = at.decide(program.record, stage)
                names = schema.names[stage]
                taken.append((schema.decisions[stage].name, names[action] if names else action))
                at.apply(program.record, stage, action)
                stage = at.following(program.record, stage)
        except Exception as error:
            raise program.fault(error) from error
        return taken

    def action(self, state: Any, period: int = 0) -> Any:
        """What the policy does in `state`."""
        return self.actions(state, period)[0][1]

    def _require_periods(self, criterion: Criterion) -> None:
        if 1 < self._periods < getattr(criterion, "horizon", np.inf):
            raise InvalidModel(
                f"This policy is for {self._periods} periods, so it needs Finite({self._periods}). "
                "To use one period's actions throughout, pass that row of it."
            )

    def _learned(self) -> dict[str, Any]:
        """What a saved policy needs beyond its name and settings."""
        return {}

    def save(self, path: PathLike) -> None:
        """Write a file that `dpsolve.load` and `dpsolve act` read."""
        write_archive(path, "policy", self._export())

    def _export(self) -> dict[str, Any]:
        if not self._criterion:
            raise InvalidModel(
                "Saved files hold no code or tables, so only built-in rules and trained policies "
                f"can be saved, and not {self.name}."
            )
        model, parameters = self.model._identity
        named = {
            "model": model,
            "parameters": parameters,
            "name": self.name,
            "criterion": self._criterion,
        }
        return named | {"settings": self.settings, "curve": self.curve, "learned": self._learned()}

    def _in(self, model: Model) -> "Policy":
        """This policy as it is, but run in a model that may have other parameters."""
        if model == self.model:
            return self
        if model._schema.layout.shapes != self.model._schema.layout.shapes:
            raise InvalidModel(f"{self.name} is for a model with other state variables.")
        moved = copy.copy(self)
        moved.model, moved._criterion = model, {}
        return moved

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_program"}

    def __repr__(self) -> str:
        return f"<Policy {self.name}{': ' * bool(self.settings)}{cell_text(self.settings)}>"


class FunctionPolicy(Policy):
    """A user's `function(s, **settings)`, which returns an action, or a list for a block."""

    def __init__(self, model: Model, function: Callable[..., Any], /, **settings: Any) -> None:
        super().__init__(model, **settings)
        self.function, self.name = function, getattr(function, "__name__", "function")

    def _routine(self, program: Program) -> tuple[int, int, int]:
        schema = program.schema
        mirror = Mirror("State", schema.layout)

        def decide(stage: int) -> None:
            chosen = self.function(
                self.model._shown(mirror.read(program.state.tolist())), **self.settings
            )
            if not isinstance(chosen, list | tuple | np.ndarray):
                program.result[0] = action_number(chosen, schema.names[stage])
                return
            place, count = schema.place[stage], 1
            while schema.place.get(stage + count):
                count += 1
            if len(chosen) != count:
                raise InvalidModel(f"the policy gave {len(chosen)} actions for {count} decision(s)")
            program.plan[place : place + count] = [
                action_number(a, schema.names[stage + j]) for j, a in enumerate(chosen)
            ]
            program.plan[-1] = 1

        return *program.interpret(decide), 0


class TablePolicy(Policy):
    """One action for each state of a space, and for each period if there are several."""

    name = "table"

    def __init__(self, model: Model, space: Any, actions: Any) -> None:
        super().__init__(model)
        space = model._own_space(space)
        self.table = np.atleast_2d(actions).astype(np.int32)
        self._periods, self.order = len(self.table), space.order
        none, gridded = np.zeros(0, np.int64), isinstance(space, Grid)
        self.lows: Array = space.lows if gridded else none
        self.counts: Array = space.counts if gridded else none
        self.strides = space.strides if gridded else none
        self.rows = space.rows(np.arange(0 if gridded else space.size))

    @classmethod
    def of(cls, model: Model, solution: Solution) -> "TablePolicy":
        policy = cls(model, solution._about.space, solution.policy)
        policy.name = "solution"
        return policy

    @classmethod
    def of_mapping(cls, model: Model, actions: Mapping[Any, Any]) -> "TablePolicy":
        schema = model._schema
        rows = np.array([model._row(state) for state in actions])
        names = [schema.names[schema.stage_of(row)] for row in rows]
        numbers = np.array(list(map(action_number, actions.values(), names)))
        order = np.lexsort(rows[:, schema.order[::-1]].T)
        return cls(model, Listed(schema.layout, rows[order], schema.order), numbers[order])

    def act(self, s: Any, period: int) -> int:
        if len(self.lows):
            state = grid_index(s.row_, self.lows, self.counts, self.strides)
        else:
            state = search(s.row_, self.rows, self.order)
        if state < 0:
            raise at.Fault("the policy's table has no such state")
        return self.table[min(period, len(self.table) - 1), state]
