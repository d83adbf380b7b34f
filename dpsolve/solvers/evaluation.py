"""The evaluation step of policy iteration and of modified policy iteration.

Each routine takes the residual `d = Tv - v` and approximates the correction `(I - P)^-1 d` that
would turn `v` into the greedy policy's value. None needs to be exact: only full backups are ever
used for bounds. Where `centred`, constants do not matter and are left out.
"""

import numpy as np

from dpsolve.mdp.resolvent import LEAK, Resolvent, factors_cheaply
from dpsolve.solvers.operator import Transition
from dpsolve.support.arrays import Array, dot, peak, span

DAMPING = 0.75
SLOW = 0.9
_ALWAYS_DIRECT = 300


class Evaluator:
    """Uses sweeps, then a Krylov method, then a factorisation, as the cheaper ones prove slow."""

    def __init__(self, centred: bool, shrink: float, exact: bool) -> None:
        self.centred, self.exact = centred, exact
        self.leak = LEAK if shrink == 1 else 0.0
        self.norm = span if centred else peak
        self.sweeping, self.direct, self.may_factor = not exact, False, True

    def escalate(self) -> None:
        self.direct = self.direct or (not self.sweeping and self.may_factor)
        self.sweeping, self.exact = False, True

    def correction(self, move: Transition, residual: Array, target: float) -> Array:
        """A correction that leaves a residual of about `target` or less."""
        if self.sweeping:
            return self._sweeps(move, residual, target)
        if self.may_factor and (self.direct or len(residual) <= _ALWAYS_DIRECT):
            matrix = move.matrix()
            if matrix is not None and factors_cheaply(matrix):
                return self._solved(Resolvent(matrix, self.leak), residual)
            self.may_factor = False
        change, left = self._krylov(move, residual, target)
        if left > max(target, 0.01 * self.norm(residual)) and self.may_factor:
            self.direct = True
            return self.correction(move, residual, target)
        return change if left < self.norm(residual) else self._sweeps(move, residual, target)

    def _solved(self, resolvent: Resolvent, residual: Array) -> Array:
        change, matrix = np.zeros_like(residual), resolvent.matrix
        fading = 1 - (1 - self.leak) * matrix.sum() / len(change)
        for _ in range(2 if self.leak else 1):
            left = residual + matrix @ change - change
            if self.centred:
                # The constant part is huge. Solving without it keeps the digits of the rest.
                left -= fading * resolvent.values(left)[0]
            change += resolvent.values(left)
        return change

    def _sweeps(self, move: Transition, residual: Array, target: float) -> Array:
        change, size, weight = np.zeros_like(residual), self.norm(residual), 1.0
        for _ in range(10):
            if size <= target:
                break
            for _ in range(3):
                change += residual if weight == 1 else weight * residual
                moved = move.apply(residual)
                residual = moved if weight == 1 else residual + weight * (moved - residual)
            size, before = self.norm(residual), size
            weight = DAMPING if size > SLOW**3 * before else 1.0
        else:
            self.sweeping = self.sweeping and size < SLOW**3 * before
        return change + weight * residual

    def _krylov(self, move: Transition, residual: Array, target: float) -> tuple[Array, float]:
        """BiCGSTAB. Returns its best iterate, and the residual that this leaves."""

        def image(vector: Array) -> Array:
            result = vector - move.apply(vector)
            return result - result.mean() if self.centred else result

        left = residual - residual.mean() if self.centred else residual.copy()
        change, shadow, direction = np.zeros_like(left), left.copy(), left.copy()
        best, least, rho = change, self.norm(left), dot(shadow, left)
        with np.errstate(all="ignore"):
            for _ in range(400):
                moved = image(direction)
                alpha = rho / dot(shadow, moved)
                left -= alpha * moved
                turned = image(left)
                omega = dot(turned, left) / (dot(turned, turned) or 1.0)
                change = change + alpha * direction + omega * left
                left -= omega * turned
                size = self.norm(left)
                if size < least and peak(change) * LEAK < self.norm(residual):
                    best, least = change, size
                if not target < size < np.inf:
                    break
                rho, last = dot(shadow, left), rho
                direction = left + (rho / last) * (alpha / omega) * (direction - omega * moved)
        return best, least
