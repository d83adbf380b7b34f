"""Searches over a rule's settings. Each minimises `cost(settings)` over listed values."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Point = tuple[int, ...]
Ranges = Mapping[str, Sequence[Any]]


class Landscape:
    """Costs by position in the ranges, each worked out once."""

    def __init__(self, cost: Callable[[dict[str, Any]], float], ranges: Ranges) -> None:
        self.cost, self.ranges = cost, ranges
        self.sizes = [len(values) for values in ranges.values()]
        self.seen: dict[Point, float] = {}

    def settings(self, point: Point) -> dict[str, Any]:
        return {
            name: values[i] for (name, values), i in zip(self.ranges.items(), point, strict=True)
        }

    def nearest(self, settings: Mapping[str, Any]) -> Point:
        return tuple(
            int(np.abs(np.array(values) - settings[name]).argmin())
            if name in settings
            else len(values) // 2
            for name, values in self.ranges.items()
        )

    def __call__(self, point: Point) -> float:
        if point not in self.seen:
            self.seen[point] = self.cost(self.settings(point))
        return self.seen[point]

    def best(self) -> dict[str, Any]:
        return self.settings(min(self.seen, key=lambda point: (self.seen[point], point)))


def grid(landscape: Landscape) -> dict[str, Any]:
    """Try every combination."""
    for point in itertools.product(*map(range, landscape.sizes)):
        landscape(point)
    return landscape.best()


def descend(landscape: Landscape, start: Point) -> dict[str, Any]:
    """Pattern search with halving steps. It ends where no neighbour, even diagonal, is better."""
    moves = [
        m for m in itertools.product((0, -1, 1), repeat=len(start)) if 1 <= np.count_nonzero(m) <= 2
    ]
    steps, point = [max(size // 16, 1) for size in landscape.sizes], start
    while True:
        here = landscape(point)
        for move in sorted(moves, key=np.count_nonzero):
            shifted = np.clip(
                np.add(point, np.multiply(move, steps)), 0, np.subtract(landscape.sizes, 1)
            )
            if landscape(tuple(shifted.tolist())) < here - 1e-8 * min(abs(here), 1e300):
                point = tuple(shifted.tolist())
                break
        else:
            if max(steps) == 1:
                return landscape.settings(point)
            steps = [max(step // 2, 1) for step in steps]


def genetic(landscape: Landscape, start: Point, seed: int) -> dict[str, Any]:
    """A steady-state genetic algorithm, with Pramudyo and Luong's rates and stopping rule.

    Parents are picked by rank, and a child replaces the worst member. It stops after 10,000
    evaluations, or when the last 500 gained under 0.01%.
    """
    population, crossover, mutation = 100, 0.5, 0.1
    rng, sizes = np.random.default_rng(seed), np.array(landscape.sizes)
    drawn = rng.integers(sizes, size=(population - 1, len(sizes))).tolist()
    members = sorted({start, *map(tuple, drawn)}, key=lambda point: (landscape(point), point))
    record = [landscape(members[0])] * len(members)
    for _ in range(200_000):
        gained = record[-501] - record[-1] if len(record) > 500 else math.inf
        if len(record) >= min(10_000, sizes.prod(dtype=float)) or gained < 1e-4 * abs(record[-1]):
            break
        mother, father = (members[int(len(members) * u**2)] for u in rng.random(2))
        child = np.where(rng.random(len(sizes)) < crossover, father, mother)
        # Steps of every scale, so that a mutation can both explore and refine.
        jumps = np.round(rng.choice([-1, 1], len(sizes)) * sizes ** rng.random(len(sizes)))
        child = np.clip(child + jumps * (rng.random(len(sizes)) < mutation), 0, sizes - 1)
        point = tuple(child.astype(int).tolist())
        if point not in landscape.seen:
            members = sorted([*members, point], key=landscape)[:population]
            record.append(landscape(members[0]))
    return landscape.best()
