"""Policy search by the covariance matrix adaptation evolution strategy (CMA-ES)."""

import math

import numpy as np

from dpsolve.heuristics.guide import Family
from dpsolve.heuristics.scoring import Trial
from dpsolve.learning.training import resumable
from dpsolve.simulation.estimate import Lengths, run_totals, summary
from dpsolve.simulation.runs import TRAINING, Runner, streams
from dpsolve.solvers.criteria import Average
from dpsolve.support.arrays import Array

_STAGES, _PERIODS = 4e9, 1.2e8
_STREAMS = 4


class _Strategy:
    """A normal distribution over weights, which moves towards the best of its own samples."""

    def __init__(self, size: int) -> None:
        self.size, self.population = size, 2 * (4 + int(3 * math.log(size)))
        ranks = np.log(self.population / 2 + 0.5) - np.log(np.arange(1, self.population // 2 + 1))
        self.shares = ranks / ranks.sum()
        self.parents = 1 / (self.shares**2).sum()
        self.mean, self.step, self.covariance = np.zeros(size), np.ones(1), np.eye(size)
        self.paths = np.zeros((2, size))

    def sample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Standard draws in mirrored pairs, and the moves that they stand for."""
        sizes, axes = np.linalg.eigh(self.covariance)
        half = rng.normal(size=(self.population // 2, self.size))
        draws = np.vstack([half, -half])
        return draws, draws @ (axes * np.sqrt(np.maximum(sizes, 1e-12))) @ axes.T

    def update(self, draws: Array, moves: Array, costs: Array) -> None:
        n, parents, best = (
            self.size,
            self.parents,
            np.argsort(costs, kind="stable")[: len(self.shares)],
        )
        self.mean += self.step * (self.shares @ moves[best])
        rates = np.array([(parents + 2) / (n + parents + 5), 4 / (n + 4)])[:, None]
        latest = np.array([self.shares @ draws[best], self.shares @ moves[best]])
        self.paths[:] = (1 - rates) * self.paths + np.sqrt(rates * (2 - rates) * parents) * latest
        one = 2 / ((n + 1.3) ** 2 + parents)
        many = min(1 - one, 2 * (parents - 2 + 1 / parents) / ((n + 2) ** 2 + parents))
        self.covariance *= 1 - one - many
        self.covariance += (
            one * np.outer(self.paths[1], self.paths[1])
            + many * (moves[best].T * self.shares) @ moves[best]
        )
        # Mirrored draws partly cancel, so the path is shorter than usual; 0.85 allows for that.
        length = np.linalg.norm(self.paths[0]) / (0.85 * math.sqrt(n))
        self.step *= math.exp(rates[0, 0] / (1 + rates[0, 0]) * (length - 1))
        self.step[:] = np.clip(self.step, 0.15, 3.0)


def searched(family: Family, trial: Trial, effort: float) -> Family:
    """Improve the family's weights. Each generation shares one new set of random numbers."""
    runner, start = Runner(family), family.weights.copy()
    strategy = _Strategy(len(start))
    generations = max(round(min(10 * len(start), 400) * min(effort, 1) ** 0.5), 4)
    budget = (
        effort
        * min(_STAGES / len(runner.schema.stages), _PERIODS)
        / (generations * strategy.population)
    )
    if isinstance(trial.criterion, Average):
        count, periods = _STREAMS, max(int(budget / _STREAMS), 50)
        warm_up = min(periods // 8, 100)
    else:
        _, warm_up, periods = Lengths().filled(runner, trial.criterion)
        count = max(int(budget / min(periods, 2000)), _STREAMS)
    curve, total = np.zeros((generations, 2)), np.zeros(len(start))
    late = generations // 4

    def generation(done: int) -> None:
        draws, moves = strategy.sample(np.random.default_rng([trial.seed, TRAINING, done]))
        numbers, values = streams(trial.seed, TRAINING, count, done), []
        for move in moves:
            family.weights[:] = start + family.scales * (strategy.mean + strategy.step * move)
            totals = run_totals(runner, trial.criterion, numbers, warm_up, periods)
            values.append(summary(runner, trial.criterion, totals)[0].mean())
        strategy.update(draws, moves, runner.schema.sign * np.array(values))
        curve[done] = (done + 1) * len(moves) * count * periods, np.median(values)
        total[:] += strategy.mean * (done >= generations - late)

    state = {name: getattr(strategy, name) for name in ("mean", "step", "covariance", "paths")}
    resumable(
        trial, "policy-search", generations, state | {"curve": curve, "total": total}, generation
    )
    # The mean wanders with the noise, so its late positions are averaged.
    family.weights[:], family.curve = start + family.scales * total / late, curve
    return family
