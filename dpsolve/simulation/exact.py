"""The exact value of a policy."""

import time
from dataclasses import replace

import numpy as np

from dpsolve.mdp.core import MDP
from dpsolve.models.builder import build_mdp
from dpsolve.models.policy import Policy, TablePolicy
from dpsolve.models.table import Tabulated
from dpsolve.solvers.criteria import Average, Criterion, Finite
from dpsolve.solvers.run import AUTO, TOLERANCE
from dpsolve.solvers.solution import Solution
from dpsolve.solvers.solve import solve
from dpsolve.support.arrays import owners
from dpsolve.support.errors import InvalidModel


def chain_of(policy: Policy, limit: int = 2**30) -> MDP:
    """The MDP in which the policy's action is the only one."""
    model = policy.model
    if not isinstance(model, Tabulated) or policy._periods > 1:
        return build_mdp(model, policy, limit=limit)
    mdp = model._mdp
    if isinstance(policy, TablePolicy) and len(policy.table[0]) == mdp.states:
        chosen = policy.table[0].copy()
        chosen[mdp.terminal] = mdp.action[mdp.first[mdp.terminal]]
    else:
        chosen, space = mdp.action[mdp.first[:-1]], mdp.about.space
        for state in np.setdiff1d(np.arange(mdp.states), mdp.terminal):
            chosen[state] = mdp.about.action_number(policy.action(space.state(state)))
    state_of = owners(mdp.first)
    pairs = np.flatnonzero(mdp.action == chosen[state_of])
    for state in np.setdiff1d(np.arange(mdp.states), state_of[pairs])[:1]:
        raise InvalidModel(
            f"In state {mdp.about.space.text(state)} the policy chose action {chosen[state]}, "
            "which is not allowed there."
        )
    return mdp.only(pairs)


def exact_value(
    policy: Policy, criterion: Criterion, tolerance: float = TOLERANCE, limit: int = 2**30
) -> Solution:
    """Solve the policy's chain. `limit` caps the stage-states that building it may take."""
    began, chain, window = time.perf_counter(), chain_of(policy, limit), policy.model._window()
    if window and isinstance(criterion, Average):
        result = _over_window(chain, *window)
    else:
        result = solve(chain, criterion, AUTO, tolerance)
    result.model, result.seconds = policy.model, time.perf_counter() - began
    return result


def _over_window(chain: MDP, first: int, stop: int) -> Solution:
    """The mean over some periods, as the difference between two horizons."""
    before, after = (solve(chain, Finite(horizon)) for horizon in (first, stop))
    length, radius = stop - first, before._answer.radius + after._answer.radius
    gain = chain.about.sign * (after.values - before.values) / length
    answer = replace(
        after._answer, ahead=after._answer.ahead[:1], gain=gain, radius=radius, slots=after._slots()
    )
    result = Solution(after._operator, Average(), answer, after._effort)
    result.measures = chain.about.accounts.measures(
        (after._flow.totals() - before._flow.totals()) / length
    )
    return result
