"""`dpsolve act`: what a saved policy does in one state."""

import json
from pathlib import Path
from typing import Any

from dpsolve.reports.saved import load
from dpsolve.solvers.criteria import Finite
from dpsolve.solvers.solution import Solution
from dpsolve.studies.problem_file import Problem
from dpsolve.studies.toml_text import read_value
from dpsolve.support.archive import plain
from dpsolve.support.errors import InvalidModel
from dpsolve.support.table import Table


def _state(words: list[str], named: bool) -> dict[str, Any]:
    state = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not equals:
            raise InvalidModel(f"A state is given as NAME=VALUE, not as '{word}'.")
        listed = f"[{text}]" if "," in text and not text.startswith("[") else text
        state[name.strip()] = text if named and name == "state" else read_value(listed)
    return state


def answer(
    path: Path, words: list[str], name: str | None, problem: Path | None, as_json: bool
) -> str:
    saved = load(path, Problem(problem).instances[0].model() if problem else None)
    if isinstance(saved, Solution):
        if name:
            raise InvalidModel(f"{path} holds one solution. --policy is for a saved comparison.")
        layout, named = saved._about.space.layout, saved._about.space.names is not None
    else:
        saved = saved.policy(name) if hasattr(saved, "records") else saved
        layout, named = saved.model._schema.layout, saved.model._key == "table"
    state = _state(words, named)
    dated = not isinstance(saved, Solution) or isinstance(saved.criterion, Finite)
    period = state.pop("period", 0) if dated and "period" not in layout.shapes else 0
    record = {"state": state, "action": saved.action(state, period)}
    if not isinstance(saved, Solution):
        taken = saved.actions(state, period)
        text = "\n".join(f"{decision} = {action}" for decision, action in taken)
        return (
            json.dumps(plain(record | {"actions": [action for _, action in taken]}))
            if as_json
            else text
        )
    best, values = saved.optimal_actions(state, period), saved.action_values(state, period)
    if as_json:
        return json.dumps(plain(record | {"optimal_actions": best, "action_values": values}))
    decision = saved._about.decision(saved.index(state))
    nearest = sorted(values, key=lambda action: saved._about.sign * values[action])[:12]
    rows = [
        [action, value, "optimal" * (action in best)]
        for action, value in values.items()
        if action in nearest
    ]
    worth = f"{'relative ' * (saved.criterion.name == 'average')}{saved._about.objective}"
    when = f" in period {period}" * dated
    return f"{decision} = {record['action']}{when}\n\n{Table([decision, worth, ''], rows)}"
