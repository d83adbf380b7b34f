"""Claims that the optimal policy has a shape, such as (s, S)."""

import ast
from typing import Any

import numpy as np

from dpsolve.proofs_checks import policy_claims
from dpsolve.proofs_checks.points import Points
from dpsolve.proofs_checks.shapes import Fit
from dpsolve.proofs_checks.verdict import Finding
from dpsolve.support.arrays import items_of
from dpsolve.support.errors import InvalidModel


def judge(points: Points) -> Finding:
    if not isinstance(points.claim.subject, ast.Name) or len(points.claim.along) != 1:
        raise InvalidModel("A shape is said of the decision alone, in one variable or sum.")
    evidence, finding, shape = points.evidence, Finding(), points.claim.kind
    near = evidence.near_optimal(points.period)
    for patch in points.patches(points.size):
        level, states = patch.scope.number(points.claim.along[0]), patch.points

        def fit(loss: float, level: Any = level, states: Any = states) -> Fit:
            first, action = policy_claims.within(near, loss)
            entries, starts = items_of(first, states)
            return Fit(level, starts, action[entries])

        finding.checked += len(states)
        if fit(evidence.tie).settings(shape):
            continue
        doubt = max(2 * evidence.error, evidence.tie)
        if doubt > evidence.window or (loose := fit(doubt)).settings(shape):
            finding.thin += 1
            continue
        tried = [
            (settings, states[~loose.allows(wanted)])
            for settings, wanted in loose.candidates(shape)
        ]
        settings, failing = min(tried, key=lambda pair: len(pair[1]))
        listed = ", ".join(f"{name} = {value}" for name, value in settings.items())
        reason = f"the nearest such rule, with {listed}, is not optimal in the last state"
        groups = np.column_stack([np.full(len(failing), states[level.argmin()]), failing])
        visited = int(evidence.visited(points.period)[failing].sum())
        finding.add(
            Finding(
                0, len(failing), visited, 0, policy_claims.witness(points, groups, doubt, reason)
            )
        )
    return finding
