"""An MDP that is given as a table of transitions."""

from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
import scipy.sparse as sp
from pydantic import BeforeValidator

from dpsolve.mdp.core import MDP
from dpsolve.models.tabulated import Tabulated
from dpsolve.support.errors import InvalidModel, unknown
from dpsolve.support.files import located
from dpsolve.support.sheets import Row, read_sheet

Name = Annotated[str, BeforeValidator(lambda name: " ".join(str(name).split()))]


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
