"""The exact value of a policy."""

import time
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from dpsolve.mdp.core import MDP
from dpsolve.models.builder import build_mdp
from dpsolve.models.faults import described
from dpsolve.models.given_policies import FunctionPolicy, TablePolicy
from dpsolve.models.mistakes import Unrepeatable, repeats
from dpsolve.models.policy import Policy
from dpsolve.models.tabulated import Tabulated
from dpsolve.solvers.answer import Answer
from dpsolve.solvers.criteria import Average, Criterion, Finite
from dpsolve.solvers.explicit import Explicit
from dpsolve.solvers.finite import closing_costs
from dpsolve.solvers.run import AUTO, TOLERANCE
from dpsolve.solvers.solution import Effort, Solution
from dpsolve.solvers.solve import solve
from dpsolve.support.arrays import Array, owners, peak
from dpsolve.support.errors import InvalidModel


def exact_value(
    policy: Policy, criterion: Criterion, tolerance: float = TOLERANCE, limit: int = 2**30
) -> Solution:
    """Solve the policy's chain. `limit` caps the stage-states that building it may take."""
    began, model = time.perf_counter(), policy.model
    policy._require(criterion)
    if isinstance(model, Tabulated) and isinstance(criterion, Finite) and policy._periods > 1:
        result = _period_by_period(policy, criterion)
    elif isinstance(model, Tabulated):
        result = solve(model._mdp.only(_pairs(policy, 0)), criterion, AUTO, tolerance)
    elif isinstance(criterion, Average) and (window := model._window()):
        result = _over_window(build_mdp(model, policy, limit=limit), *window)
    else:
        chain = build_mdp(model, policy, limit=limit)
        result = solve(chain, _for_chain(criterion, policy, chain), AUTO, tolerance)
    result.model, result.seconds = model, time.perf_counter() - began
    result._evaluated, result._policy = policy.name, policy
    return result


def _pairs(policy: Policy, period: int) -> Array:
    """The pair that a policy takes in each state of an explicit MDP."""
    mdp = policy.model._mdp
    chosen, moving = mdp.action[mdp.first[:-1]], np.setdiff1d(np.arange(mdp.states), mdp.terminal)
    if isinstance(policy, TablePolicy) and policy.table.shape[1] == mdp.states:
        chosen[moving] = policy.table[period, moving]
    else:
        for call, state in enumerate(moving):
            if isinstance(policy, FunctionPolicy):
                action = _asked(policy, state, period, 1 + repeats(call))
            else:
                action = policy.action(mdp.about.space.state(state), period)
            chosen[state] = mdp.about.action_number(state, action)
    state_of = owners(mdp.first)
    pairs = np.flatnonzero(mdp.action == chosen[state_of])
    for state in np.setdiff1d(np.arange(mdp.states), state_of[pairs])[:1]:
        raise InvalidModel(
            f"In state {mdp.about.space.text(state)} the policy chose action {chosen[state]}, "
            "which is not allowed there."
        )
    return pairs


def _asked(policy: FunctionPolicy, state: int, period: int, times: int) -> Any:
    try:
        first, *again = (policy._chosen(SimpleNamespace(state=state), period) for _ in range(times))
        if any(action != first for action in again):
            raise Unrepeatable
    except Exception as error:
        place = policy.model._mdp.about.space.text(state)
        raise InvalidModel(f"In state {place}: {described(error)}.") from error
    return first


def _period_by_period(policy: Policy, criterion: Finite) -> Solution:
    mdp, radius, slots = policy.model._mdp, 0.0, []
    operator = Explicit(mdp, criterion.discount)
    ahead = [closing_costs(operator, criterion.terminal_values)]
    for period in reversed(range(criterion.horizon)):
        pairs = _pairs(policy, period)
        slots.append(pairs - mdp.first[:-1])
        ahead.append(Explicit(mdp.only(pairs), criterion.discount).backup(ahead[-1]))
        radius += 2 * operator.rounding(peak(ahead[-2]), peak(ahead[-1]))
    answer = Answer(operator, ahead[-2::-1], np.array(slots[::-1]), radius, resolved=True)
    return Solution(
        operator, criterion, answer, Effort("backward-induction", criterion.horizon, 0, [])
    )


def _for_chain(criterion: Criterion, policy: Policy, chain: MDP) -> Criterion:
    """The criterion, with any terminal array moved from the model's states to the chain's."""
    given: Any = getattr(criterion, "terminal_values", None)
    if not isinstance(criterion, Finite) or callable(given) or not np.ndim(given):
        return criterion
    operator = policy.model._operator(criterion)
    space, closing = operator.about.space, operator.about.sign * closing_costs(operator, given)
    rows = chain.about.space.rows(np.arange(chain.steps[0].states))
    states = space.find(rows[:, : space.layout.width]) - operator.anchors.start
    if states.min() < 0:
        raise InvalidModel(
            "The policy leaves the states of terminal_values. Give it as a function."
        )
    return replace(criterion, terminal_values=closing[states])


def _over_window(chain: MDP, first: int, stop: int) -> Solution:
    """The mean over some periods, as the difference between two horizons."""
    before, after = (solve(chain, Finite(horizon)) for horizon in (first, stop))
    length, radius = stop - first, before._answer.radius + after._answer.radius
    gain = chain.about.sign * (after.values - before.values) / length
    answer = Answer(after._operator, after._answer.ahead[:1], after._slots(), radius, gain)
    result = Solution(after._operator, Average(), answer, after._effort)
    result.measures = chain.about.accounts.measures(
        (after._flow.totals() - before._flow.totals()) / length
    )
    return result
