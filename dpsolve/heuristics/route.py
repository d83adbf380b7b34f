"""The route's rules. None needs the full state space."""

from functools import reduce
from typing import Any

import numpy as np

from dpsolve.heuristics.guide import Guide
from dpsolve.heuristics.route_prices import Relaxation, cycle_costs
from dpsolve.heuristics.rule import Rule
from dpsolve.heuristics.scoring import Trial
from dpsolve.models.route import Route
from dpsolve.solvers.criteria import Average
from dpsolve.solvers.solve import solve
from dpsolve.support.arrays import Array, offsets
from dpsolve.support.jit import kernel


class BaseStock(Rule):
    """Each customer up to its own newsvendor level, while the truck lasts (the paper's IBS)."""

    name = "base-stock"

    def _prepare(self, trial: Trial) -> None:
        self.levels = np.array([costs.argmin() for costs in cycle_costs(self.model)])

    def act(self, s: Any) -> int:
        return min(s.load, max(self.levels[s.stop - 1] - s.stock[s.stop - 1], 0))


class SingleCycle(Rule):
    """Optimal for the rest of this cycle, with nothing after it (the paper's SCDA).

    The customers still to come affect each other only through the load, so the recursion runs over
    the load alone, given their last seen stocks.
    """

    name = "single-cycle"

    def _worth(self) -> list[Array]:
        """For each customer, the cost of each stock after the drop."""
        return cycle_costs(self.model)

    def _prepare(self, trial: Trial) -> None:
        model = self.model
        self.room, self.penalty, size = model._room, model.leftover_penalty, model._room.max() + 1
        self.worth = np.array([np.pad(w, (0, size - len(w))) for w in self._worth()])
        # What demand does to a stock between now and the truck's arrival.
        self.unseen = model.information == "on-arrival"
        levels = np.arange(size)
        self.chance = np.array([demand.dense(size) for demand in model._demands])
        self.tail = np.array([demand.at_least(levels) for demand in model._demands])
        self._effort = model.customers**2 * model.truck_capacity * size**2 // 600

    def act(self, s: Any) -> int:
        arguments = (self.worth, self.room, self.chance, self.tail, self.penalty, self.unseen)
        return _best_drop(s.load, s.stop - 1, s.stock, *arguments)


@kernel
def _best_drop(
    load: int,
    stop: int,
    stocks: Array,
    worth: Array,
    room: Array,
    chance: Array,
    tail: Array,
    penalty: float,
    unseen: bool,
) -> int:
    most = min(load, room[stop] - stocks[stop])
    if most == 0:
        return 0
    later, mean, best = penalty * np.arange(load + 1.0), np.empty(load + 1), np.empty(load + 1)
    for j in range(len(stocks) - 1, stop, -1):
        # `best[c]` is the least cost of arriving with load c at stock x, built up from the top.
        for c in range(load + 1):
            best[c], mean[c] = np.inf, 0.0
        for x in range(room[j], -1 if unseen else stocks[j] - 1, -1):
            cost = worth[j, x]
            for c in range(load, 0, -1):
                best[c] = min(cost + later[c], best[c - 1])
            best[0] = cost + later[0]
            if x <= stocks[j]:
                weight = (
                    1.0 if not unseen else chance[j, stocks[j] - x] if x else tail[j, stocks[j]]
                )
                for c in range(load + 1):
                    mean[c] += weight * best[c]
        later, mean = mean, later
    choice, least = 0, np.inf
    for drop in range(most + 1):
        cost = worth[stop, stocks[stop] + drop] + later[load - drop]
        if cost < least - 1e-12 * abs(cost):
            choice, least = drop, cost
    return choice


class PricedLookahead(SingleCycle):
    """The same recursion, with each customer's future valued as if truck space had a price."""

    name = "priced-lookahead"

    def _worth(self) -> list[Array]:
        return Relaxation(self.model).worth()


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
