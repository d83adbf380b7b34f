"""Searching any rule's settings."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from dpsolve.heuristics import search
from dpsolve.heuristics.scoring import Trial
from dpsolve.support.errors import InvalidModel, unknown

SEARCHES = ("auto", "grid", "descent", "genetic")
_SMALL_GRID = 200


def listed(name: str, value: Any) -> Sequence[Any] | None:
    """The values to try, if `value` is a list, a range, or a table with `from`, `to` and `step`."""
    if isinstance(value, Mapping):
        if (
            not {"from", "to"} <= value.keys() <= {"from", "to", "step"}
            or not all(isinstance(number, int | float) for number in value.values())
            or value.get("step", 1) <= 0
        ):
            raise InvalidModel(f"A range for {name} is written {{ from = 0, to = 10, step = 1 }}.")
        if "step" not in value and (value["from"] % 1 or value["to"] % 1):
            raise InvalidModel(f"The range for {name} has fractions, so it needs a step.")
        step = value.get("step", 1)
        count = math.floor((value["to"] - value["from"]) / step + 1e-9) + 1
        value = [round(value["from"] + k * step, 12) for k in range(count)]
    if not isinstance(value, list | tuple | range):
        return None
    if not len(value):
        raise InvalidModel(f"There are no values to try for {name}.")
    return value


def tuned(
    make: Callable[..., Any],
    settings: Mapping[str, Any],
    trial: Trial,
    guess: Mapping[str, Any] | None = None,
) -> Any:
    """The best `make(**settings)`. The setting `search` picks the method."""
    fixed = dict(settings)
    method = fixed.pop("search", "auto")
    if method not in SEARCHES:
        raise unknown("search", method, SEARCHES)
    ranges = {name: values for name, value in fixed.items() if (values := listed(name, value))}
    if not ranges:
        return make(**fixed)
    scorer = trial.fresh()
    landscape = search.Landscape(lambda point: scorer.cost(make(**fixed | point)), ranges)
    start = landscape.nearest(guess or {})
    landscape(start)
    if method == "genetic":
        best = search.genetic(landscape, start, trial.seed)
    elif method == "grid" or (
        method == "auto" and not guess and math.prod(landscape.sizes) <= _SMALL_GRID
    ):
        best = search.grid(landscape)
    else:
        best = search.descend(landscape, start)
    policy = make(**fixed | best)
    policy.tried = [(landscape.settings(point), cost) for point, cost in landscape.seen.items()]
    return policy
