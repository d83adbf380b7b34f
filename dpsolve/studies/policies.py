"""From anything that names or describes a policy, to its value."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dpsolve.heuristics.catalogue import rules
from dpsolve.heuristics.rule import tuned
from dpsolve.heuristics.scoring import Trial
from dpsolve.learning.catalogue import LEARNERS
from dpsolve.mdp.core import MDP
from dpsolve.models.model import Model
from dpsolve.models.policy import FunctionPolicy, Policy, TablePolicy
from dpsolve.models.table import Tabulated
from dpsolve.simulation.estimate import Estimate, Lengths, estimate
from dpsolve.simulation.exact import exact_value
from dpsolve.solvers import criteria
from dpsolve.solvers.criteria import Criterion
from dpsolve.solvers.problem import operator_of
from dpsolve.solvers.run import TOLERANCE
from dpsolve.solvers.solution import Solution
from dpsolve.solvers.solve import solve
from dpsolve.support.errors import InvalidModel, unknown

OPTIMAL = "optimal"


def as_model(problem: Any) -> Model:
    if isinstance(problem, MDP):
        return Tabulated.of(problem)
    if not isinstance(problem, Model):
        raise InvalidModel(f"Expected an MDP or an instance of a Model, not {problem!r}.")
    return problem


def split(given: Any) -> tuple[Any, dict[str, Any]]:
    """A policy and its settings, from either alone or from a mapping with the key `name`."""
    if isinstance(given, Mapping) and "name" in given:
        settings = {key: value for key, value in given.items() if key not in ("name", "label")}
        nested = settings.pop("settings", {})
        return given["name"], settings | dict(nested)
    return given, {}


def known_name(model: Model, name: str) -> str:
    known = {own.lower(): own for own in (OPTIMAL, *rules(model), *LEARNERS)}
    if name.lower() not in known:
        raise unknown("policy", name, known.values())
    return known[name.lower()]


def resolved(model: Model, given: Any, trial: Trial) -> Policy:
    given, settings = split(given)
    if isinstance(given, str) and (given := known_name(model, given)) != OPTIMAL:
        policy = (rules(model) | LEARNERS)[given].made(model, trial, settings)
        policy._criterion = criteria.to_keys(trial.criterion)
        return policy
    if callable(given):
        return tuned(lambda **chosen: FunctionPolicy(model, given, **chosen), settings, trial)
    if settings:
        raise InvalidModel(f"This policy has no settings, but was given {', '.join(settings)}.")
    if isinstance(given, Policy):
        return given._in(model)
    if isinstance(given, str | Solution):
        solution = solve(model, trial.criterion) if isinstance(given, str) else given
        named = (solution._about.model, solution._about.parameters) == model._identity
        own = named if solution.model is None else as_model(solution.model) == model
        table = TablePolicy.of(model._instance(solution.criterion) if own else model, solution)
        if own and solution.criterion == trial.criterion:
            table.name = OPTIMAL
        return table
    if isinstance(given, Mapping):
        return TablePolicy.of_mapping(model, given)
    return _from_array(model, given, trial.criterion)


def _from_array(model: Model, given: Any, criterion: Criterion) -> Policy:
    about, listed = operator_of(model, criterion).about, np.asarray(given)
    if listed.ndim not in (1, 2) or listed.shape[-1] != about.space.size:
        raise InvalidModel(
            "A policy is a name, a function of the state, a solution, a mapping from state to "
            f"action, or a list with an action for each of the {about.space.size:,} states. "
            f"This has shape {listed.shape}."
        )
    if listed.dtype.kind not in "iu":
        listed = np.vectorize(about.action_number)(
            np.arange(about.space.size), np.array(given, object)
        )
    return TablePolicy(model._instance(criterion), about.space, listed)


def policy(
    problem: Any, name: Any, criterion: Criterion | None = None, *, seed: int = 0, **settings: Any
) -> Policy:
    """Make a policy: build a rule, tune it, or train a learner.

    Args:
        problem: A `Model` or an `MDP`.
        name: A built-in rule or learner, "optimal", or a function `rule(s, **settings)`.
        criterion: What to tune or train for; `Average()` by default.
        seed: For tuning and training. Their random numbers are never those of `simulate`.
        **settings: A built-in rule's settings are tuned where they are left out. A list or a
            range is searched, by `search`: "auto", "grid", "descent" or "genetic".
    """
    return resolved(
        as_model(problem), {"name": name, **settings}, Trial(criteria.checked(criterion), seed)
    )


def evaluate(
    problem: Any, policy: Any, criterion: Criterion | None = None, tolerance: float = TOLERANCE
) -> Solution:
    """A policy's exact value, with bounds, cost parts and measures.

    For a model, the result covers the states that the policy can reach from the start.

    Args:
        problem: A `Model` or an `MDP`.
        policy: A `Policy`, a `Solution`, a name, a function of the state, a mapping from state to
            action, an array over the states, or `{"name": ..., setting: ...}`.
        criterion: `Average()` by default.
        tolerance: As for `solve`.

    Raises:
        InvalidModel: The policy takes an action that is not allowed. The message names the state.
        TooLarge: The policy reaches too many states. Use `simulate`.
    """
    criterion = criteria.checked(criterion)
    return exact_value(resolved(as_model(problem), policy, Trial(criterion)), criterion, tolerance)


def simulate(
    problem: Any,
    policy: Any,
    criterion: Criterion | None = None,
    *,
    seed: int = 0,
    replications: int | None = None,
    periods: int | None = None,
    warm_up: int | None = None,
) -> Estimate:
    """Estimate a policy's value from independent replications, with a 95% confidence interval.

    Policies that are run with one seed meet the same random events.

    Args:
        problem: A `Model` or an `MDP`.
        policy: As for `evaluate`.
        criterion: `Average()` by default.
        seed: The same seed gives the same figures, on any number of cores.
        replications: How many runs.
        periods: The length of each, after the warm-up. The defaults take a few seconds in all.
        warm_up: Periods to leave out at the start of each run, under `Average`.
    """
    criterion, lengths = criteria.checked(criterion), Lengths(replications, periods, warm_up)
    return estimate(
        resolved(as_model(problem), policy, Trial(criterion, seed)), criterion, seed, lengths
    )
