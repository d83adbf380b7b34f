"""An MDP that is given as a table of transitions, and any explicit MDP as a model."""

from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
import scipy.sparse as sp
from pydantic import BeforeValidator

from dpsolve.mdp.core import MDP
from dpsolve.mdp.space import Grid, Space
from dpsolve.mdp.step import Step, join
from dpsolve.models.distributions import Distribution
from dpsolve.models.model import Model
from dpsolve.models.system import Chance, Decision, System
from dpsolve.solvers.criteria import Average, Criterion
from dpsolve.solvers.operator import Operator
from dpsolve.solvers.screened import explicit_operator
from dpsolve.support.checkpoint import fingerprint
from dpsolve.support.errors import InvalidModel, unknown
from dpsolve.support.files import located
from dpsolve.support.sheets import Row, read_sheet

Name = Annotated[str, BeforeValidator(lambda name: " ".join(str(name).split()))]


class Tabulated(Model):
    """An explicit MDP in stages, so that the simulator and the learners can run it."""

    @classmethod
    def of(cls, mdp: MDP) -> "Tabulated":
        model = cls()
        model.__dict__.update(_mdp=mdp, _identity=(mdp.about.model, dict(mdp.about.parameters)))
        return model

    @cached_property
    def _mdp(self) -> MDP:
        raise NotImplementedError

    @cached_property
    def _flat(self) -> Step:
        (step, *more) = self._mdp.steps
        if more:
            raise InvalidModel("This MDP was built from a model in stages. Use the model itself.")
        return step if step.row is None and len(step.factors) == 1 else join([step])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tabulated) and other._mdp is self._mdp

    __hash__ = Model.__hash__

    def _operator(self, criterion: Criterion, limit: int = 2**30) -> Operator:
        return explicit_operator(self._mdp, criterion.discount)

    def define(self) -> System:
        about, (matrix,), flat = self._mdp.about, self._flat.factors, self._flat
        names, ends, rows = about.action_names[0], set(self._mdp.terminal.tolist()), {}

        def actions(s: Any) -> list[Any]:
            return list(
                about.actions(s.state, flat.action[flat.first[s.state] : flat.first[s.state + 1]])
            )

        def act(s: Any, action: Any, tally: Any) -> None:
            s.pair = flat.first[s.state] + actions(s).index(action)
            setattr(tally, about.objective, about.sign * flat.cost[s.pair])

        def entries(s: Any) -> Distribution:
            if s.pair not in rows:
                row = np.arange(*matrix.indptr[s.pair : s.pair + 2])
                rows[s.pair] = Distribution(row, matrix.data[row])
            return rows[s.pair]

        def move(s: Any, entry: int, tally: Any) -> None:
            s.state = matrix.indices[entry]
            if self._mdp.timed:
                tally.time = flat.times[0][entry] if flat.times else flat.durations[s.pair]  # type: ignore[index]

        def close(s: Any, tally: Any) -> None:
            setattr(tally, about.objective, about.sign * closing[s.state])

        closing = self._operator(Average()).final_costs()
        named = [str(name) for name in names or ()] if names and isinstance(names[0], str) else ()
        return System(
            start=[{"state": start} for start in about.starts],
            scratch=["pair"],
            stages=[Decision(about.decisions[0], actions, act, names=named), Chance(entries, move)],
            terminal=(lambda s: s.state in ends) if ends else None,
            timed=self._mdp.timed,
            final=close if closing.any() else None,
            **{about.objective + "s": [about.objective]},  # type: ignore[arg-type]
        )

    def _row(self, state: Any) -> Any:
        return np.array([self._mdp.about.space.index(state)])

    def _own_space(self, space: Space) -> Space:
        own = self._mdp.about.space
        if space.layout.shapes == {"state": ()} and space.names in (None, own.names):
            return space
        if fingerprint(space.export()) != fingerprint(own.export()):
            raise InvalidModel("This policy is for a problem with other states.")
        return Grid.numbered(own.size)

    def _contents(self) -> Any:
        return self._mdp.export()

    def _shown(self, s: Any) -> Any:
        return self._mdp.about.space.state(s.state)


class Table(Tabulated):
    """An MDP from a CSV or xlsx file with a row for each transition.

    The columns are state, action, next_state, probability, one of reward or cost, and optionally
    duration. States and actions are names, numbered as they first appear.

    Attributes:
        file: The table.
        rows: Or else the same table as CSV text.
        terminal: States in which the process ends. They need no rows.
        start: The state whose value is reported; the first by default.
        normalize: Divide each action's probabilities by their sum, instead of refusing others.
    """

    _key: ClassVar[str] = "table"
    file: Any = None
    rows: str | None = None
    terminal: Annotated[
        list[Name], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])
    ] = []
    start: Name | None = None
    normalize: bool = False

    def model_post_init(self, context: Any) -> None:
        _ = self._mdp

    @cached_property
    def _mdp(self) -> MDP:
        if (self.file is None) == (self.rows is None):
            raise InvalidModel("A table needs the parameter file, or else rows, and not both.")
        path = located(self.file) if self.rows is None else "rows"
        rows = read_sheet(
            path,
            ["state", "action", "next_state"],
            ["probability"],
            ["reward", "cost", "duration"],
            self.rows,
        )
        if ("reward" in rows[0].cells) == ("cost" in rows[0].cells):
            raise InvalidModel(f"{path} needs a column 'reward' or a column 'cost', and not both.")
        states, actions = _Names(rows, "state"), _Names(rows, "action")
        targets = {row.cells["next_state"].casefold(): row for row in reversed(rows)}
        for name in self.terminal:
            if name.casefold() not in targets.keys() | states.numbers.keys():
                raise unknown(
                    "terminal state", name, [r.cells["next_state"] for r in targets.values()]
                )
            states.add(name)
        for row in (row for name, row in targets.items() if name not in states.numbers):
            raise InvalidModel(
                f"{row.place}: the state '{row.cells['next_state']}' has no rows of its own. "
                "Add them, or list it in the parameter `terminal`."
            )
        start = self.start and states.known(self.start)
        try:
            mdp = self._assembled(rows, states, actions, start)
        except InvalidModel as error:
            raise InvalidModel(
                str(error) if str(path) in str(error) else f"{path}: {error}"
            ) from None
        name, parameters = self._identity
        return replace(mdp, about=replace(mdp.about, model=name, parameters=parameters))

    def _assembled(self, rows: list[Row], states: "_Names", actions: "_Names", start: Any) -> MDP:
        pairs: dict[tuple[int, int], int] = {}
        seen: dict[tuple[int, int], Row] = {}
        for row in rows:
            key = states[row.cells["state"]], actions[row.cells["action"]]
            entry = pairs.setdefault(key, len(pairs)), states[row.cells["next_state"]]
            if seen.setdefault(entry, row) is not row:
                earlier = seen[entry].place.rpartition(", ")[2]
                raise InvalidModel(
                    f"{row.place} repeats the transition of {earlier}. Merge the two."
                )

        def column(name: str) -> Any:
            if name not in rows[0].cells:
                return None
            numbers: list[Fraction] = [row.cells[name] for row in rows]
            at = tuple(np.array(list(seen)).T)
            return sp.csr_array((np.array(numbers, float), at), (len(pairs), len(states.names)))

        return MDP.from_pairs(
            [state for state, _ in pairs],
            [action for _, action in pairs],
            column("probability"),
            column("reward"),
            costs=column("cost"),
            durations=column("duration"),
            terminal=[states.known(name) for name in self.terminal],
            state_names=states.names,
            action_names=actions.names,
            start=start,
            normalize=self.normalize,
        )


class _Names:
    """Names in order of first appearance. Letter case does not tell two apart."""

    def __init__(self, rows: list[Row], column: str) -> None:
        self.column, self.numbers = column, dict[str, int]()
        self.names: list[str] = []
        for row in rows:
            self.add(row.cells[column])

    def add(self, name: str) -> None:
        if self.numbers.setdefault(name.casefold(), len(self.names)) == len(self.names):
            self.names.append(name)

    def __getitem__(self, name: str) -> int:
        if name.casefold() not in self.numbers:
            raise unknown(self.column, name, self.names)
        return self.numbers[name.casefold()]

    def known(self, name: str) -> str:
        return self.names[self[name]]
