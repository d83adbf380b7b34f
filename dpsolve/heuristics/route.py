"""The route's rules. None needs the full state space."""

from functools import reduce
from typing import Any

import numpy as np

from dpsolve.heuristics.guide import Guide
from dpsolve.heuristics.route_lookahead import PricedLookahead, SingleCycle
from dpsolve.heuristics.route_prices import Relaxation, cycle_costs
from dpsolve.heuristics.rule import Rule
from dpsolve.heuristics.scoring import Trial
from dpsolve.models.route import Route
from dpsolve.solvers.criteria import Average
from dpsolve.solvers.solve import solve
from dpsolve.support.arrays import Array, offsets


class BaseStock(Rule):
    """Each customer up to its own newsvendor level, while the truck lasts (the paper's IBS)."""

    name = "base-stock"

    def _prepare(self, trial: Trial) -> None:
        self.levels = np.array([costs.argmin() for costs in cycle_costs(self.model)])

    def act(self, s: Any) -> int:
        return min(s.load, max(self.levels[s.stop - 1] - s.stock[s.stop - 1], 0))


class PoolAhead(Rule):
    """Each stop acts as in a route of itself and one pool of the later customers (Heuristic 1)."""

    name = "pool-ahead"
    behind = False

    def _prepare(self, trial: Trial) -> None:
        model, count = self.model, self.model.customers
        tables, self.shapes = [], np.ones((count, 3), np.int64)
        for i in range(count):
            before = range(i if self.behind and i < count - 1 else 0)
            groups = [before, range(i, i + 1), range(i + 1, count)]
            self.shapes[i] = [1 + model._room[group].sum() for group in groups]
            solution = solve(
                _pooled(model, [g for g in groups if g]),
                Average(),
                tolerance=1e-7 if count < 10 else 1e-3,
            )
            size = solution.states // sum(map(bool, groups))
            tables.append(solution._slots()[size * bool(before) :][:size].copy())
        self.first = offsets(np.array([len(table) for table in tables]))
        self.table = np.empty(self.first[-1], np.result_type(*tables))
        for i in reversed(range(count)):
            self.table[self.first[i] : self.first[i + 1]] = tables.pop()

    def act(self, s: Any) -> int:
        i = s.stop - 1
        before, own, after = self.shapes[i, 0], self.shapes[i, 1], self.shapes[i, 2]
        at = s.load * before + (s.stock[:i].sum() if before > 1 else 0)
        return self.table[self.first[i] + (at * own + s.stock[i]) * after + s.stock[i + 1 :].sum()]


class PoolBoth(PoolAhead):
    """The same, with a pool of the earlier customers as well (Heuristic 2)."""

    name = "pool-both"
    behind = True


def _best_split(left: Array, right: Array) -> Array:
    """The least total cost of each pooled stock. Convex costs merge by their increments."""
    rises = np.sort(np.concatenate([np.diff(left), np.diff(right)]))
    return left[0] + right[0] + np.append(0, np.cumsum(rises))


def _pooled(model: Route, groups: list[range]) -> Route:
    costs = cycle_costs(model)
    pooled = [reduce(_best_split, [costs[j] for j in group]) for group in groups]
    expected = np.zeros((len(groups), max(map(len, pooled)), 3))
    for table, cost in zip(expected, pooled, strict=True):
        table[: len(cost), 0] = cost
    route = Route(
        customers=len(groups),
        truck_capacity=model.truck_capacity,
        storage=[len(cost) - 1 for cost in pooled],
        demand=[reduce(lambda a, b: a + b, [model._demands[j] for j in group]) for group in groups],
        holding=0,
        shortage=0,
        leftover_penalty=model.leftover_penalty,
    )
    return route._variant(_expected=expected)


RULES = (SingleCycle, BaseStock, PoolAhead, PoolBoth, PricedLookahead)


def lower_bound(model: Route, trial: Trial) -> float | None:
    return Relaxation(model).bound if isinstance(trial.criterion, Average) else None


def guide(model: Route) -> Guide:
    return Guide(baseline="base-stock")
