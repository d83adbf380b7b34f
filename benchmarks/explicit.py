"""Times dpsolve and its peers on explicit models, at equal accuracy, and checks every answer.

Each solver runs in a fresh process, once to warm up and then a few times for the best. Times leave
out building the solver's own problem object. Memory is the peak above the input arrays, with it.
"""

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable

import numpy as np
import psutil
from problems import PROBLEMS, Problem

TOLERANCE = 1e-4
Solve = Callable[[], tuple[np.ndarray, np.ndarray]]


def ours(problem: Problem) -> Solve:
    import dpsolve

    mdp = dpsolve.MDP.from_pairs(*problem[:3], rewards=problem.rewards)

    def solve() -> tuple[np.ndarray, np.ndarray]:
        solution = dpsolve.solve(mdp, dpsolve.Discounted(problem.discount), tolerance=TOLERANCE)
        return solution.values, solution.policy

    return solve


def quantecon(problem: Problem, sweeps: int = 20) -> Solve:
    from quantecon.markov import DiscreteDP

    states, actions, matrix, rewards, discount = problem
    program = DiscreteDP(rewards, matrix, discount, states, actions)

    def solve() -> tuple[np.ndarray, np.ndarray]:
        result = program.solve(
            "modified_policy_iteration", epsilon=TOLERANCE, max_iter=10**6, k=sweeps
        )
        return result.v, result.sigma

    return solve


def quantecon_long_sweeps(problem: Problem) -> Solve:
    return quantecon(problem, 100)


def mdpsolver(problem: Problem) -> Solve:
    import mdpsolver

    size, matrix = problem.matrix.shape[1], problem.matrix
    count = len(problem.rewards) // size

    def nested(entries: np.ndarray) -> list:
        flat, first = entries.tolist(), matrix.indptr.tolist()
        return [
            [flat[first[k] : first[k + 1]] for k in range(s * count, (s + 1) * count)]
            for s in range(size)
        ]

    data = {"rewards": problem.rewards.reshape(size, count).tolist(), "discount": problem.discount}
    data |= {"tranMatProbs": nested(matrix.data), "tranMatColumns": nested(matrix.indices)}
    # A solved model starts its next solve from its answer, so each run needs a new one.
    models = [mdpsolver.model() for _ in range(2)]
    for model in models:
        model.mdp(**data)

    def solve() -> tuple[np.ndarray, np.ndarray]:
        model = models.pop()
        model.solve(algorithm="mpi", tolerance=TOLERANCE)
        return np.array(model.getValueVector()), np.array(model.getPolicy())

    return solve


SOLVERS = {
    "dpsolve": ours,
    "QuantEcon": quantecon,
    "QuantEcon, k=100": quantecon_long_sweeps,
    "mdpsolver": mdpsolver,
}


def error_bound(problem: Problem, values: np.ndarray) -> float:
    """How far `values` can be from the optimum, by plain value iteration with MacQueen's bounds."""
    current, weight = values, problem.discount / (1 - problem.discount)
    for _ in range(3):
        costs = problem.rewards + problem.discount * (problem.matrix @ current)
        backed = costs.reshape(len(values), -1).max(axis=1)
        change, current = backed - current, backed
    return float(
        max(np.abs(current + weight * end - values).max() for end in (change.min(), change.max()))
    )


def measure(name: str, scale: int, solver: str) -> tuple[float, float, float, int]:
    problem, process = PROBLEMS[name](scale), psutil.Process()
    identity = type(problem.matrix)(np.eye(2))
    SOLVERS[solver](Problem(np.arange(2), np.zeros(2, int), identity, np.ones(2), 0.5))()
    peaks, done = [process.memory_info().rss], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            peaks.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    solve = SOLVERS[solver](problem)
    began = time.perf_counter()
    values, _ = solve()
    times = [time.perf_counter() - began]
    done.set()
    while len(times) < (2 if solver == "mdpsolver" else 6) and sum(times) < 4:
        began = time.perf_counter()
        solve()
        times.append(time.perf_counter() - began)
    return (
        min(times),
        (max(peaks) - peaks[0]) / 1e6,
        error_bound(problem, values),
        problem.matrix.nnz,
    )


def rows(scales: tuple[int, ...] = (1, 10)) -> list[dict]:
    found = []
    for name in PROBLEMS:
        for scale in scales:
            # mdpsolver takes Python lists, which would not fit at the larger size.
            solvers = [solver for solver in SOLVERS if scale == 1 or solver != "mdpsolver"]
            with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
                results = {solver: pool.apply(measure, (name, scale, solver)) for solver in solvers}
            for solver, (seconds, memory, error, entries) in results.items():
                found.append({
                    "model": name,
                    "non-zeros": f"{entries / 1e6:.1f} M",
                    "solver": solver,
                    "seconds": float(f"{seconds:.3g}"),
                    "times ours": round(seconds / results["dpsolve"][0], 1),
                    "peak MB": round(memory),
                    "error below": f"{error:.0e}" + " (too large)" * (error > TOLERANCE),
                })  # fmt: skip
    return found


if __name__ == "__main__":
    from dpsolve.support.table import Table

    table = rows(tuple(map(int, sys.argv[1:])) or (1, 10))
    print(Table.of(table))
    sys.exit(any("too large" in row["error below"] for row in table if row["solver"] == "dpsolve"))
