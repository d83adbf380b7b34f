"""Route rules that look ahead to the end of the cycle.

The customers still to come affect each other only through the load, so the recursion runs over
the load alone, given their last seen stocks.
"""

from typing import Any

import numpy as np

from dpsolve.heuristics.route_prices import Relaxation, cycle_costs, relative_worth
from dpsolve.heuristics.rule import Rule
from dpsolve.heuristics.scoring import Trial
from dpsolve.simulation.runs import TUNING, Runner, streams
from dpsolve.support.arrays import Array
from dpsolve.support.jit import kernel

_ROUNDS, _CYCLES = 6, 1500


class SingleCycle(Rule):
    """Optimal for the rest of this cycle, with nothing after it (the paper's SCDA)."""

    name = "single-cycle"

    def _prepare(self, trial: Trial) -> None:
        model = self.model
        self.room, self.penalty, size = model._room, model.leftover_penalty, model._room.max() + 1
        # For each customer: the cost of each stock after the drop, and the chances that demand
        # before the truck's arrival is that much, or at least that much.
        self.tables = np.zeros((model.customers, 3, size))
        for table, costs, demand in zip(
            self.tables, cycle_costs(model), model._demands, strict=True
        ):
            unseen = demand if model.information == "on-arrival" else demand.total(0)
            table[0, : len(costs)], table[1], table[2] = (
                costs,
                unseen._dense(size),
                unseen.at_least(np.arange(size)),
            )
        self._effort = model.customers**2 * model.truck_capacity * size**2 // 600

    def act(self, s: Any) -> int:
        i = s.stop - 1
        most = min(s.load, self.room[i] - s.stock[i])
        if most == 0:
            return 0
        later = _rest_of_cycle(s.load, i, s.stock, self.tables, self.room, self.penalty)
        choice, least = 0, np.inf
        for drop in range(most + 1):
            cost = self.tables[i, 0, s.stock[i] + drop] + later[s.load - drop]
            if cost < least - 1e-12 * abs(cost):
                choice, least = drop, cost
        return choice


class PricedLookahead(SingleCycle):
    """The same recursion, with each customer's future valued as if truck space had a price.

    It starts from the one price of the relaxation. But a truck that is just enough on average is
    short in some cycles and has too much in others. So each customer's values are then found again,
    against the prices that it meets when the rule is run. The better of the two is kept. The seed
    is fixed, so the rule depends on the model alone.
    """

    name = "priced-lookahead"

    def _prepare(self, trial: Trial) -> None:
        super()._prepare(trial)
        model, price = self.model, Relaxation(self.model).price
        costs, worth = cycle_costs(model), self.tables[:, 0]
        for i, own in enumerate(costs):
            worth[i, : len(own)] = relative_worth(
                own, model._demands[i], price * np.arange(len(own))[None]
            )
        runner, met = Runner(self), np.zeros((model.customers, 0, worth.shape[1]))
        first, first_cost = worth.copy(), self._simulated(runner)
        for stream in streams(0, TUNING, _ROUNDS):
            states = runner.path(stream, _CYCLES)[:, 1:-2].astype(np.int64)
            prices = _prices(states, self.tables, self.room, self.penalty).reshape(
                _CYCLES, model.customers, -1
            )
            # Keeping the round before damps the change.
            met = np.concatenate([met[:, -_CYCLES:], prices.swapaxes(0, 1)], axis=1)
            for i, own in enumerate(costs):
                worth[i, : len(own)] = relative_worth(own, model._demands[i], met[i])
        if first_cost < self._simulated(runner):
            worth[:] = first

    def _simulated(self, runner: Runner) -> float:
        cycles = min(20_000, max(10**7 // (self._effort + 1), 200))
        totals = runner.totals(streams(0, TUNING, 2, batch=1), 20, cycles)
        return float(totals[..., : runner.schema.accounts.part_columns].sum())


@kernel
def _rest_of_cycle(
    load: int, stop: int, stocks: Array, tables: Array, room: Array, penalty: float
) -> Array:
    """The least expected cost of the customers after `stop`, for each load up to `load`."""
    later, mean, best = penalty * np.arange(load + 1.0), np.empty(load + 1), np.empty(load + 1)
    for j in range(len(stocks) - 1, stop, -1):
        # `best[c]` is the least cost of arriving with load c at stock x, built up from the top.
        for c in range(load + 1):
            best[c], mean[c] = np.inf, 0.0
        for x in range(room[j], -1, -1):
            cost = tables[j, 0, x]
            for c in range(load, 0, -1):
                best[c] = min(cost + later[c], best[c - 1])
            best[0] = cost + later[0]
            if x <= stocks[j]:
                weight = tables[j, 1, stocks[j] - x] if x else tables[j, 2, stocks[j]]
                for c in range(load + 1):
                    mean[c] += weight * best[c]
        later, mean = mean, later
    return later


@kernel
def _prices(states: Array, tables: Array, room: Array, penalty: float) -> Array:
    """In each state (load, stop, stocks), what each drop would cost the rest of the cycle."""
    prices = np.full((len(states), tables.shape[2]), np.inf)
    for k in range(len(states)):
        load = states[k, 0]
        later = _rest_of_cycle(load, states[k, 1] - 1, states[k, 2:], tables, room, penalty)
        for drop in range(min(load + 1, tables.shape[2])):
            prices[k, drop] = later[load - drop] - later[load]
    return prices
