"""Small random MDPs, and their true values from listing every policy in rational arithmetic.

Nothing here shares code with the package. Gains and totals are limits of discounted values, taken
with a discount so close to 1 that the rest of the series is far below any tolerance.
"""

import itertools
import random
from fractions import Fraction

import numpy as np

import dpsolve

TINY = Fraction(1, 10**30)


def draw(seed):
    """For each state, a dict from action to (cost, duration, probabilities), and more."""
    rng = random.Random(seed)
    size, timed = rng.randint(1, 5), rng.random() < 0.3
    costs = rng.choice([(0, 1), (0, 0, 1, 2, 5), (-2, -1, 0), range(-9, 10), range(1, 30)])
    branching = rng.choice([1, 1, 2, 2, 3])
    terminal = [state for state in range(size) if rng.random() < 0.15]
    states = []
    for state in range(size):
        pairs = {}
        for action in sorted(rng.sample(range(3), rng.randint(1, 3))):
            weights = [0] * size
            for _ in range(rng.randint(1, branching)):
                weights[rng.randrange(size)] += rng.randint(1, 3)
            row = [Fraction(weight, sum(weights)) for weight in weights]
            pairs[action] = Fraction(rng.choice(costs)), rng.randint(1, 3) if timed else 1, row
        stay = [Fraction(other == state) for other in range(size)]
        states.append({min(pairs): (Fraction(0), 1, stay)} if state in terminal else pairs)
    return states, terminal, timed, rng.choice([-1, 1])


def to_mdp(states, terminal, timed, sign):
    size = len(states)
    P, amounts, times = np.zeros((3, size, size)), np.zeros((size, 3)), np.ones((size, 3))
    allowed = np.zeros((size, 3), bool)
    for state, pairs in enumerate(states):
        for action, (cost, time, row) in pairs.items():
            P[action, state], allowed[state, action] = row, True
            amounts[state, action], times[state, action] = sign * cost, time
    objective = {"costs" if sign > 0 else "rewards": amounts}
    durations = times if timed else None
    return dpsolve.MDP.from_arrays(
        P, **objective, allowed=allowed, durations=durations, terminal=terminal
    )


def gauss(matrix, right):
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        rows[i] = [entry / rows[i][i] for entry in rows[i]]
        for j in range(len(rows)):
            if j != i and rows[j][i]:
                rows[j] = [a - rows[j][i] * b for a, b in zip(rows[j], rows[i], strict=True)]
    return [row[-1] for row in rows]


def discounted(states, policy, discount, cost_of=lambda cost: cost):
    chosen = [pairs[action] for pairs, action in zip(states, policy, strict=True)]
    matrix = [
        [(i == j) - discount**time * p for j, p in enumerate(row)]
        for i, (_, time, row) in enumerate(chosen)
    ]
    return gauss(matrix, [cost_of(cost) for cost, _, _ in chosen])


def gains(states, policy):
    values = discounted(states, policy, 1 - TINY)
    return [(TINY * value).limit_denominator(10**12) for value in values]


def totals(states, policy):
    """Totals, with None wherever costs go on for ever."""
    values, sizes = (discounted(states, policy, 1 - TINY, f) for f in (lambda c: c, abs))
    return [
        value.limit_denominator(10**12) if size < 10**15 else None
        for value, size in zip(values, sizes, strict=True)
    ]


def finite(states, horizon, discount, policy=None):
    values = [Fraction(0)] * len(states)
    for period in reversed(range(horizon)):
        values = [
            min(
                cost + discount**time * sum(p * v for p, v in zip(row, values, strict=True))
                for action, (cost, time, row) in pairs.items()
                if policy is None or action == policy[period][state]
            )
            for state, pairs in enumerate(states)
        ]
    return values


def policies(states):
    return list(itertools.product(*states))
