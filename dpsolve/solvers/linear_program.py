"""The linear program of an MDP, solved by HiGHS.

HiGHS works to tolerances of its own, so its answer is only a starting vector. The usual loop then
proves the bounds, and settles the states that the program leaves slack.
"""

import numpy as np
import scipy.sparse as sp

from dpsolve.mdp.core import MDP
from dpsolve.mdp.step import csr, join
from dpsolve.support.arrays import Array, owners, peak
from dpsolve.support.errors import NotConverged


def program_values(mdp: MDP, discount: float, average: bool = False) -> Array:
    """Maximise the sum of `v` (or the gain `g`) subject to `v + g t <= cost + discount P v`."""
    from scipy.optimize import linprog

    step = join([step.discounted(discount) for step in mdp.steps], even=True)
    pairs, scale = len(step.cost), peak(step.cost) or 1.0
    own = csr(np.ones(pairs), owners(step.first), np.arange(pairs + 1), step.states)
    rows, weights = own - step.factors[0], np.ones(step.states)
    if average:
        rows = sp.hstack([rows, step.durations[:, None]])
        weights = np.append(0 * weights, 1.0)
    for method in ("highs", "highs-ipm"):
        result = linprog(-weights, rows, step.cost / scale, bounds=(None, None), method=method)
        if result.success:
            return scale * result.x[: step.states]
    raise NotConverged(f"HiGHS failed: {result.message} Use method policy-iteration instead.")
