"""Distributions over whole numbers."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pydantic_core import core_schema
from scipy import special

from dpsolve.mdp.validation import SUM_SLACK
from dpsolve.support.arrays import Array
from dpsolve.support.errors import InvalidModel, unknown
from dpsolve.support.files import located
from dpsolve.support.numbers import typed_number
from dpsolve.support.sheets import read_sheet

# Tails are followed until float64 cannot see them beside 1. What is left joins the last value.
_TAIL = 1e-17
_MOST_VALUES = 5_000_000


class Distribution:
    """A distribution over whole numbers, kept as its support, so that work follows the support.

    Wherever one is expected, `Distribution.of` reads what was given.

    Attributes:
        values: The possible outcomes, in rising order.
        probabilities: Their probabilities, which sum to 1.
    """

    def __init__(self, values: Any, probabilities: Any, spec: Any = None) -> None:
        outcomes, weights = _numbers(values, "values"), _numbers(probabilities, "probabilities")
        if outcomes.shape != weights.shape:
            raise InvalidModel(
                f"There are {len(outcomes)} values but {len(weights)} probabilities."
            )
        if (outcomes % 1).any() or np.abs(outcomes).max(initial=0) >= 2**31:
            raise InvalidModel("A distribution's values must be whole numbers below 2^31.")
        if (weights < 0).any():
            raise InvalidModel(f"A probability is {weights.min():g}, but none may be negative.")
        if abs(weights.sum() - 1) > SUM_SLACK:
            raise InvalidModel(
                "Probabilities must sum to 1, but these sum to "
                f"{weights.sum():.10g}. Write thirds as 1/3."
            )
        self.values, which = np.unique(outcomes[weights > 0].astype(np.int64), return_inverse=True)
        self.probabilities = np.bincount(which, weights[weights > 0]) / math.fsum(weights)
        self._spec = spec

    @classmethod
    def of(cls, given: Any) -> "Distribution":
        """A distribution from any of its forms.

        Those are a number (a constant), a mapping from value to probability, a frozen discrete
        `scipy.stats` distribution, or a mapping with a `kind`, as in problem files.

        Examples:
            >>> Distribution.of({"kind": "uniform", "low": 1, "high": 3}).mean
            2.0
        """
        if isinstance(given, Distribution):
            return given
        if isinstance(given, numbers.Real):
            return cls([given], [1], given)
        if hasattr(given, "pmf"):
            return _from_scipy(given)
        if not isinstance(given, Mapping):
            raise InvalidModel(
                'A distribution is a whole number, a table such as { kind = "poisson", mean = 2 }, '
                f"or a discrete scipy.stats distribution, not {given!r}."
            )
        if not any(isinstance(key, str) for key in given):
            return cls(list(given), list(given.values()))
        return _from_kind(dict(given))

    @classmethod
    def poisson(cls, mean: float) -> "Distribution":
        """The Poisson distribution with this mean."""
        return cls.of({"kind": "poisson", "mean": mean})

    @classmethod
    def binomial(cls, trials: int, probability: float) -> "Distribution":
        """The number of successes in independent trials."""
        return cls.of({"kind": "binomial", "trials": trials, "probability": probability})

    @property
    def spec(self) -> Any:
        """This distribution as a problem file would give it."""
        if self._spec is not None:
            return self._spec
        listed = {"values": self.values.tolist(), "probabilities": self.probabilities.tolist()}
        return {"kind": "table", **listed}

    @cached_property
    def mean(self) -> float:
        return float((self.values * self.probabilities).sum())

    @cached_property
    def variance(self) -> float:
        return float(((self.values - self.mean) ** 2 * self.probabilities).sum())

    def quantile(self, share: float) -> int:
        """The least value whose cumulative probability reaches `share`."""
        at = int(np.searchsorted(np.cumsum(self.probabilities), share - 1e-13))
        return int(self.values[min(at, len(self.values) - 1)])

    def at_least(self, levels: Any) -> Array:
        """`P(X >= level)` for each level."""
        return _tail_sums(self.probabilities)[np.searchsorted(self.values, levels)]

    def shortfall(self, levels: Any) -> Array:
        """`E[max(X - level, 0)]` for each level."""
        above = _tail_sums(self.probabilities * self.values)[np.searchsorted(self.values, levels)]
        return np.maximum(above - levels * self.at_least(levels), 0.0)

    def surplus(self, levels: Any) -> Array:
        """`E[max(level - X, 0)]` for each level."""
        at = np.searchsorted(self.values, levels)
        heads = (np.append(0, np.cumsum(self.probabilities * w))[at] for w in (1, self.values))
        return np.maximum(levels * next(heads) - next(heads), 0.0)

    def dense(self, count: int) -> Array:
        """The probabilities of 0 to `count - 1`."""
        inside = self.values < count
        return np.bincount(self.values[inside], self.probabilities[inside], count).astype(float)

    def __add__(self, other: "Distribution") -> "Distribution":
        """The sum of two independent draws."""
        sums = np.add.outer(self.values, other.values).ravel()
        values, which = np.unique(sums, return_inverse=True)
        weights = np.outer(self.probabilities, other.probabilities).ravel()
        return Distribution(*_trimmed(values, np.bincount(which, weights)))

    def total(self, count: int) -> "Distribution":
        """The sum of `count` independent draws."""
        return sum([self] * count, Distribution([0], [1]))

    def share(self, parts: int) -> "Distribution":
        """A distribution of which `parts` independent draws add up to this one."""
        spec, mean = self.spec, self.mean / parts
        kind = spec["kind"] if isinstance(spec, dict) else "constant"
        if parts == 1 or not mean:
            return self
        if kind == "poisson":
            return Distribution.poisson(spec["mean"] / parts)
        if kind in ("geometric", "negative-binomial"):
            return Distribution(*_negative_binomial(mean, math.sqrt(self.variance / parts)))
        if kind == "binomial" and spec["trials"] % parts == 0:
            return Distribution.binomial(spec["trials"] // parts, spec["probability"])
        if kind == "constant" and mean.is_integer():
            return Distribution.of(mean)
        raise InvalidModel(
            f"A {kind} demand cannot be split evenly over {parts} stops. "
            "Use poisson, geometric or negative-binomial."
        )

    def __repr__(self) -> str:
        return f"Distribution.of({self.spec!r})"

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        return core_schema.no_info_plain_validator_function(cls.of)


def _tail_sums(weights: Array) -> Array:
    return np.append(np.cumsum(weights[::-1])[::-1], 0.0)


def _numbers(given: Any, what: str) -> Array:
    try:
        listed = given if isinstance(given, np.ndarray) else list(map(typed_number, given))
        array = np.array(listed, np.float64)
        if array.ndim == 1 and np.isfinite(array).all():
            return array
    except (TypeError, ValueError):
        pass
    raise InvalidModel(f"A distribution's {what} must be a list of numbers, not {given!r}.")


def _trimmed(values: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum()
    seen = np.flatnonzero((np.cumsum(weights) > _TAIL) & (_tail_sums(weights)[:-1] > _TAIL))
    return np.clip(values, values[seen[0]], values[seen[-1]]), weights


def _support(low: float, high: float) -> Array:
    if high - low > _MOST_VALUES:
        raise InvalidModel("This distribution has too many values. Count in larger units.")
    return np.arange(math.floor(low), math.ceil(high) + 1)


def _by_ratios(values: Array, ratio: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Probabilities from `p(k + 1) / p(k)`, working out from the mode so that no digit is lost."""
    ratios = ratio(values[:-1])
    mode = int((ratios > 1).sum())
    below, above = np.cumprod(1 / ratios[:mode][::-1])[::-1], np.cumprod(ratios[mode:])
    return _trimmed(values, np.concatenate([below, [1.0], above]))


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise InvalidModel(f"In this distribution, {rule}.")


def _poisson(mean: float) -> tuple[Array, Array]:
    _require(mean >= 0, "mean must not be negative")
    reach = 10 * math.sqrt(mean) + 30
    return _by_ratios(_support(max(0, mean - reach), mean + reach), lambda k: mean / (k + 1))


def _geometric(mean: float) -> tuple[Array, Array]:
    _require(mean >= 0, "mean must not be negative")
    return _by_ratios(_support(0, 45 * (mean + 1)), lambda k: 0 * k + mean / (mean + 1))


def _uniform(low: float, high: float) -> tuple[Array, Array]:
    _require(low <= high and low % 1 == high % 1 == 0, "low and high must be whole, and in order")
    values = _support(low, high)
    return values, np.full(len(values), 1 / len(values))


def _binomial(trials: float, probability: float) -> tuple[Array, Array]:
    _require(trials >= 0 and trials % 1 == 0, "trials must be a whole number")
    _require(0 <= probability <= 1, "probability must be from 0 to 1")
    if probability == 1:
        return _uniform(trials, trials)
    odds = probability / (1 - probability)
    return _by_ratios(_support(0, trials), lambda k: odds * (trials - k) / (k + 1))


def _negative_binomial(mean: float, sd: float) -> tuple[Array, Array]:
    _require(sd > 0 and sd**2 > mean > 0, "mean must be above 0 and below the square of sd")
    fail, shape = 1 - mean / sd**2, mean**2 / (sd**2 - mean)
    values = _support(0, mean + 12 * sd + 50 / (1 - fail))
    return _by_ratios(values, lambda k: fail * (k + shape) / (k + 1))


def _rounded(values: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """Probabilities from the mass on each side of the half-way points, using the smaller side."""
    from_below, from_above = (
        np.diff(below, prepend=0, append=1),
        -np.diff(above, prepend=1, append=0),
    )
    return _trimmed(values, np.where(np.append(below, 1) < 0.5, from_below, from_above))


def _normal(mean: float, sd: float) -> tuple[Array, Array]:
    _require(sd >= 0, "sd must not be negative")
    values = _support(max(0, mean - 9 * sd - 1), max(0, mean + 9 * sd) + 1)
    scores = (values[:-1] + 0.5 - mean) / (sd or 1e-100)
    return _rounded(values, special.ndtr(scores), special.ndtr(-scores))


def _gamma(mean: float, sd: float) -> tuple[Array, Array]:
    _require(mean > 0 and sd > 0, "mean and sd must be above 0")
    shape, scale = (mean / sd) ** 2, sd**2 / mean
    values = _support(0, scale * special.gammainccinv(shape, _TAIL / 10) + 1)
    edges = (values[:-1] + 0.5) / scale
    return _rounded(values, special.gammainc(shape, edges), special.gammaincc(shape, edges))


def _table(values: Any, probabilities: Any) -> tuple[Any, Any]:
    return values, probabilities


def _history(file: Any, column: Any) -> tuple[Array, Array]:
    rows = read_sheet(located(file), numbers=[str(column)])
    for row in rows:
        sales = row.cells[str(column)]
        if sales < 0 or sales.denominator > 1:
            raise InvalidModel(
                f"{row.place}: {column} is {float(sales):g}, not a whole number from 0."
            )
    values, counts = np.unique([int(row.cells[str(column)]) for row in rows], return_counts=True)
    return values, counts / counts.sum()


_KINDS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "poisson": _poisson,
    "geometric": _geometric,
    "uniform": _uniform,
    "binomial": _binomial,
    "negative-binomial": _negative_binomial,
    "normal": _normal,
    "gamma": _gamma,
    "table": _table,
    "history": _history,
}


def _from_kind(given: dict[str, Any]) -> Distribution:
    kind = str(given.pop("kind", "")).strip().lower().replace("_", "-")
    if kind not in _KINDS:
        raise unknown("kind of distribution", kind, _KINDS)
    keys = list(inspect.signature(_KINDS[kind]).parameters)
    for key in given.keys() - keys:
        raise unknown(f"{kind} key", key, keys)
    if len(given) < len(keys):
        raise InvalidModel(f"A {kind} distribution needs {' and '.join(keys)}.")
    if kind in ("table", "history"):
        return Distribution(*_KINDS[kind](**given))
    given = {key: typed_number(value) for key, value in given.items()}
    for key, value in given.items():
        _require(
            isinstance(value, numbers.Real) and math.isfinite(value), f"{key} must be a number"
        )
    values, weights = _KINDS[kind](**{key: float(value) for key, value in given.items()})
    return Distribution(values, weights, {"kind": kind, **given})


def _from_scipy(frozen: Any) -> Distribution:
    try:
        middle, reach = float(frozen.median()), 16
    except TypeError:
        raise InvalidModel("Freeze the scipy distribution first, as in poisson(2).") from None
    _require(math.isfinite(middle), "the parameters must be valid")
    listed = getattr(getattr(frozen, "dist", frozen), "xk", None)
    if listed is not None:
        values = listed + (frozen.support()[0] - listed[0])
        return Distribution(values, frozen.pmf(values))
    while frozen.sf(middle + reach) + frozen.cdf(middle - reach) > 1e-15 and reach < _MOST_VALUES:
        reach *= 2
    values = _support(middle - 2 * reach, middle + 2 * reach)
    weights = frozen.pmf(values)
    _require(abs(weights.sum() - 1) < SUM_SLACK, "the values must be whole numbers")
    return Distribution(*_trimmed(values, weights))
