"""How much of its time a policy spends in each state."""

import numpy as np

from dpsolve.mdp import resolvent
from dpsolve.solvers.acceleration import Anderson, worth_accelerating
from dpsolve.solvers.evaluation import DAMPING, SLOW, Evaluator
from dpsolve.solvers.explicit import SparseTransition
from dpsolve.solvers.operator import Operator
from dpsolve.support.arrays import Array
from dpsolve.support.errors import NotConverged

_ALWAYS_DIRECT = 500
_SWEEPS_FIRST = {True: 40, False: 300}  # with and without a discount


def anchor_mass(operator: Operator, slots: Array, long_run: bool) -> Array:
    """From the start: the long-run share of each anchor, or else its discounted visits."""
    start, (least, most) = operator.start_mass(), operator.shrink
    mass = start / (1 - most) if least == most < 1 else start
    precision = 1e-11 if operator.work < 3e7 else 1e-8
    change, direct_at = np.inf, 0 if operator.size <= _ALWAYS_DIRECT else _SWEEPS_FIRST[most < 1]
    anderson = Anderson() if worth_accelerating(operator) else None
    for count in range(1_000_000):
        if count == direct_at:
            matrix = operator.transition(slots).matrix()
            if matrix is not None and most < 1 and count:
                # Close the gap by the same means as a policy's values. The loop then confirms it.
                backward = SparseTransition([matrix.T.tocsr()], 1.0, {})
                left = start + backward.apply(mass) - mass
                mass = mass + Evaluator(False, most, True).correction(
                    backward, left, 1e-17 * mass.sum()
                )
            elif matrix is not None and resolvent.factors_cheaply(matrix):
                if long_run:
                    return resolvent.long_run(matrix, start)
                return resolvent.Resolvent(matrix, resolvent.LEAK * (most == 1)).visits(start)
        moved = operator.advance(slots, mass)
        if not long_run:
            moved += start
        change, before = float(np.abs(moved - mass).sum()), change
        rate = min(change / before, 0.9999)
        if change <= max(precision * (1 - rate), 1e-15) * moved.sum():
            return np.maximum(moved, 0.0)
        if anderson and count < 100:
            mass = anderson.next(moved, moved - mass)
        else:
            mass = mass + DAMPING * (moved - mass) if rate > SLOW else moved
    raise NotConverged("The policy's chain mixes too slowly for its measures to be found.")


def reached(operator: Operator, slots: Array) -> Array:
    """The states that a policy can visit from the start."""
    seen, visits = operator.start_mass(), np.zeros(operator.steps[-1])
    while True:
        more = np.maximum(seen, operator.advance(slots, seen, visits) > 0)
        if more.sum() == seen.sum():
            return visits > 0
        seen = more
