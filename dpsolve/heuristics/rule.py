"""Built-in rules, and the tuning of any rule's settings."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

from dpsolve.heuristics import search
from dpsolve.heuristics.scoring import Trial
from dpsolve.models.policy import Policy
from dpsolve.support.errors import InvalidModel, unknown

SEARCHES = ("auto", "grid", "descent", "genetic")
_SMALL_GRID = 200


class Rule(Policy):
    """A system's rule. Its `act` or `plan` is compiled, and reads the settings as attributes."""

    # Each setting's type. Those that are left out are tuned.
    kinds: ClassVar[dict[str, type]] = {}

    def __init__(self, model: Any, trial: Trial, **settings: Any) -> None:
        super().__init__(model, **settings)
        for name, value in settings.items():
            number = (
                isinstance(value, numbers.Real)
                and not isinstance(value, bool)
                and math.isfinite(value)
            )
            if not number or (self.kinds[name] is int and value % 1):
                kind = "a whole number" if self.kinds[name] is int else "a number"
                raise InvalidModel(
                    f"The setting {name} of {self.name} must be {kind}, not {value!r}."
                )
            setattr(self, name, self.kinds[name](value))
        self._prepare(trial)

    def _prepare(self, trial: Trial) -> None:
        """Work out what `act` reads. A rule may also swap in a variant of its model here."""

    @classmethod
    def ranges(cls, model: Any) -> dict[str, Sequence[Any]]:
        return {}

    @classmethod
    def guess(cls, model: Any, trial: Trial) -> dict[str, Any]:
        return {}

    @classmethod
    def made(cls, model: Any, trial: Trial, settings: Mapping[str, Any]) -> Self:
        """The rule with these settings. One that is missing, or is a list or range, is tuned."""
        for name in settings.keys() - {*cls.kinds, "search"}:
            raise unknown(f"{cls.name} setting", name, cls.kinds)
        missing = {
            name: values for name, values in cls.ranges(model).items() if name not in settings
        }
        guess = cls.guess(model, trial) if missing else None
        return tuned(
            lambda **given: cls(model, trial, **given), {**missing, **settings}, trial, guess
        )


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
