"""Anderson acceleration of a fixed-point iteration."""

import numpy as np

from dpsolve.solvers.operator import Operator
from dpsolve.support.arrays import Array, dot

DEPTH = 5


def worth_accelerating(operator: Operator) -> bool:
    """Whether a sweep costs far more than a few passes over a vector."""
    return operator.matrix_free and operator.work > 1e6 and operator.work > 100 * operator.size


class Anderson:
    """Mixes the last few images so that their residuals cancel as far as they can."""

    def __init__(self) -> None:
        self.images: list[Array] = []
        self.residuals: list[Array] = []
        self.gram = np.zeros((0, 0))

    def next(self, image: Array, residual: Array) -> Array:
        products = np.array([dot(old, residual) for old in (*self.residuals, residual)])
        keep = min(len(self.images), DEPTH - 1)
        if keep and products[-1] > 2 * self.gram[-1, -1]:
            keep = 0  # The map has changed too much for the old residuals to be a guide.
        drop = len(self.images) - keep
        self.images, self.residuals = (
            [*self.images[drop:], image],
            [*self.residuals[drop:], residual],
        )
        self.gram = np.pad(self.gram[drop:, drop:], (0, 1))
        self.gram[-1], self.gram[:, -1] = products[drop:], products[drop:]
        sizes = np.sqrt(self.gram.diagonal())
        if not sizes.all():
            return image
        steadied = self.gram / np.outer(sizes, sizes) + 1e-10 * np.eye(keep + 1)
        weights = np.linalg.solve(steadied, 1 / sizes) / sizes
        mixed = image * (weights[-1] / weights.sum())
        for weight, old in zip(weights[:-1], self.images, strict=False):
            mixed += weight / weights.sum() * old
        return mixed
