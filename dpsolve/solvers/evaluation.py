"""The evaluation step of policy iteration and of modified policy iteration.

Each routine takes the residual `d = Tv - v` and approximates the correction `(I - P)^-1 d` that
would turn `v` into the greedy policy's value. None needs to be exact: only full backups are ever
used for bounds. Where `centred`, constants do not matter and are left out.
"""

import numpy as np

from dpsolve.mdp.resolvent import LEAK, Resolvent, factors_cheaply
from dpsolve.solvers.operator import Transition
from dpsolve.support.arrays import Array, dot, peak, span
from dpsolve.support.jit import lean, lesser

DAMPING = 0.75
SLOW = 0.9
_ALWAYS_DIRECT, _MOST_SWEEPS, _PATIENCE = 300, 40, 30


class Evaluator:
    """Uses sweeps, then a Krylov method, then a factorisation, as the cheaper ones prove slow."""

    def __init__(self, centred: bool, shrink: float, exact: bool) -> None:
        self.centred, self.exact = centred, exact
        self.leak = LEAK if shrink == 1 else 0.0
        self.periodic, self.slow_sweeps = shrink > 0.995, 0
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
        residual = residual.copy()
        for count in range(1, _MOST_SWEEPS + 1):
            low, high = _sweep(change, residual, move.apply(residual), weight)
            size, before = high - low if self.centred else max(high, -low), size
            if size <= target:
                break
            if count % 4 == 0:
                weight = DAMPING if size > 0.97 * before and self.periodic else 1.0
            self.slow_sweeps += size > SLOW * before
        # A Krylov step costs many sweeps, so it is bought only after that much has been lost.
        self.sweeping = self.sweeping and self.slow_sweeps < _PATIENCE
        return change + weight * residual

    def _krylov(self, move: Transition, residual: Array, target: float) -> tuple[Array, float]:
        """Preconditioned BiCGSTAB. Returns its best iterate, and the residual that this leaves."""

        def image(vector: Array) -> tuple[Array, Array]:
            step = move.preconditioner(vector)
            result = move.apply(step)
            np.subtract(step, result, out=result)
            if self.centred:
                result -= result.mean()
            return step, result

        left = residual - residual.mean() if self.centred else residual.copy()
        change, shadow, direction = np.zeros_like(left), left.copy(), left.copy()
        best, least, rho = change.copy(), self.norm(left), dot(shadow, left)
        ceiling = least / LEAK
        with np.errstate(all="ignore"):
            for _ in range(400):
                step, moved = image(direction)
                alpha = rho / dot(shadow, moved)
                _shift(change, left, alpha, step, moved)
                step, turned = image(left)
                omega = dot(turned, left) / (dot(turned, turned) or 1.0)
                _shift(change, left, omega, step, turned)
                size = self.norm(left)
                if size < least and peak(change) < ceiling:
                    best[:], least = change, size
                if not target < size < np.inf:
                    break
                rho, last = dot(shadow, left), rho
                _turn(direction, left, (rho / last) * (alpha / omega), omega, moved)
        return best, least


@lean
def _sweep(change: Array, residual: Array, moved: Array, weight: float) -> tuple[float, float]:
    low, negated_high = np.inf, np.inf
    for i in range(len(change)):
        change[i] += weight * residual[i]
        residual[i] += weight * (moved[i] - residual[i])
        low, negated_high = lesser(low, residual[i]), lesser(negated_high, -residual[i])
    return low, -negated_high


@lean
def _shift(change: Array, left: Array, length: float, step: Array, image: Array) -> None:
    for i in range(len(change)):
        change[i] += length * step[i]
        left[i] -= length * image[i]


@lean
def _turn(direction: Array, left: Array, beta: float, omega: float, moved: Array) -> None:
    for i in range(len(direction)):
        direction[i] = left[i] + beta * (direction[i] - omega * moved[i])
