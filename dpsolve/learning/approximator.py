"""A linear function of normalised features, plus one optional hidden layer of tanh units.

The weights are one vector: a constant, a slope for each input, and then for each hidden unit its
output weight, its bias and its input weights.
"""

import math

import numpy as np

from dpsolve.support.arrays import Array
from dpsolve.support.jit import lean


def initial(rng: np.random.Generator, count: int, inputs: int, hidden: int) -> Array:
    """`count` approximators that are all 0 at first."""
    units = rng.normal(size=(count, hidden, inputs + 2)) / math.sqrt(max(inputs, 1))
    units[:, :, 0] = 0.0
    return np.hstack([np.zeros((count, inputs + 1)), units.reshape(count, hidden * (inputs + 2))])


@lean
def output(weights: Array, z: Array, slope: Array) -> float:
    """The value at `z`. Unless `slope` is empty, it receives the gradient in the weights."""
    inputs, total, wanted = len(z), weights[0], len(slope) > 0
    for i in range(inputs):
        total += weights[1 + i] * z[i]
    for i in range(inputs + 1 if wanted else 0):
        slope[i] = z[i - 1] if i else 1.0
    for unit in range(inputs + 1, len(weights), inputs + 2):
        signal = weights[unit + 1]
        for i in range(inputs):
            signal += weights[unit + 2 + i] * z[i]
        active = 1 - 2 / (math.exp(min(2 * signal, 100.0)) + 1)
        total += weights[unit] * active
        if wanted:
            change = weights[unit] * (1 - active * active)
            slope[unit], slope[unit + 1] = active, change
            for i in range(inputs):
                slope[unit + 2 + i] = change * z[i]
    return total
