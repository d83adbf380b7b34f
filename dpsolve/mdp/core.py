"""The explicit sparse MDP."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dpsolve.mdp import inputs
from dpsolve.mdp.description import Description
from dpsolve.mdp.step import Step, join
from dpsolve.support.arrays import Array, offsets, owners, peak


class Pairs(NamedTuple):
    """An MDP in the order that QuantEcon's `DiscreteDP(R, Q, beta, states, actions)` takes."""

    rewards: Array
    transitions: sp.csr_matrix
    states: Array
    actions: Array


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """A finite Markov or semi-Markov decision process, stored by state-action pair.

    Make one with `from_arrays`, `from_pairs` or `dpsolve.build`. Memory is in proportion to the
    non-zero transitions, and the caller's arrays are never changed.
    """

    steps: tuple[Step, ...]
    about: Description
    terminal: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    # The tallies charged in each first-step state at the end of a finite horizon.
    final: Array | None = None
    # How far an expected cost may be off, where terms of both signs cancelled in it.
    cost_error: float = 0.0

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        rewards: Any = None,
        *,
        costs: Any = None,
        allowed: Any = None,
        durations: Any = None,
        terminal: Sequence[Any] = (),
        state_names: Sequence[Any] | None = None,
        action_names: Sequence[Any] | None = None,
        start: Any = None,
        normalize: bool = False,
    ) -> "MDP":
        """An MDP in the layout of the MDP toolboxes.

        Args:
            P: `(A, S, S)`: dense, a `sparse` tensor, or a sequence of dense or scipy matrices.
            rewards: `(S,)`, `(S, A)` or `(A, S, S)`, to be maximised.
            costs: The same, to be minimised. Give rewards or costs, not both.
            allowed: An `(S, A)` mask. Rows of actions that are not allowed are ignored.
            durations: The length of each step, shaped like rewards.
            terminal: States in which the process ends. Their rows and rewards are ignored.
            state_names: A name for each state.
            action_names: A name for each action.
            start: The state whose value is `solution.value`; the first by default.
            normalize: Divide each row by its sum, instead of refusing sums other than 1.

        Raises:
            InvalidModel: A shape, probability or number is wrong; the message says which.

        Examples:
            >>> MDP.from_arrays([[[0, 1], [1, 0]]], rewards=[0, 1])
            <MDP: 2 states, 2 state-action pairs>
        """
        amounts, maximize = inputs.objective(rewards, costs)
        pairs = inputs.pairs_from_arrays(P, amounts, allowed, durations)
        return cls(*pairs.checked(maximize, terminal, state_names, action_names, start, normalize))

    @classmethod
    def from_pairs(
        cls,
        states: Any,
        actions: Any,
        P: Any,
        rewards: Any = None,
        *,
        costs: Any = None,
        durations: Any = None,
        terminal: Sequence[Any] = (),
        state_names: Sequence[Any] | None = None,
        action_names: Sequence[Any] | None = None,
        start: Any = None,
        normalize: bool = False,
    ) -> "MDP":
        """An MDP with one row of `P` for each state-action pair, in any order.

        `states` and `actions` are `(L,)`: numbers from 0, or names that are text. `P` is `(L, S)`,
        dense or sparse. Rewards, costs and durations are `(L,)` or `(L, S)`. The rest is as in
        `from_arrays`.
        """
        amounts, maximize = inputs.objective(rewards, costs)
        numbers, action_names = inputs.numbered(actions, action_names, "action")
        owner = inputs.numbered(states, state_names, "state")[0]
        pairs = inputs.pairs_from_rows(owner, numbers, P, amounts, durations)
        return cls(*pairs.checked(maximize, terminal, state_names, action_names, start, normalize))

    @property
    def states(self) -> int:
        """The number of states."""
        return self.about.space.size

    @property
    def pairs(self) -> int:
        """The number of state-action pairs."""
        return sum(len(step.cost) for step in self.steps)

    @property
    def timed(self) -> bool:
        """Whether a period's length depends on what happens in it."""
        return bool(np.ndim(self.steps[0].duration))

    @cached_property
    def first(self) -> Array:
        """Where each state's pairs start, over all steps."""
        if len(self.steps) == 1:
            return self.steps[0].first
        return offsets(np.concatenate([np.diff(step.first) for step in self.steps]))

    @cached_property
    def action(self) -> Array:
        return np.concatenate([step.action for step in self.steps])

    def __repr__(self) -> str:
        return f"<MDP: {self.states:,} states, {self.pairs:,} state-action pairs>"

    def only(self, pairs: Array) -> "MDP":
        """This MDP with just the rising `pairs`. Each state must keep at least one."""
        starts = offsets(np.array([len(step.cost) for step in self.steps]))
        shares = np.split(pairs, np.searchsorted(pairs, starts[1:-1]))
        steps = (s.only(p - at) for s, p, at in zip(self.steps, shares, starts, strict=False))
        return replace(self, steps=tuple(steps))

    def _under(self, slots: Array) -> "MDP":
        """This MDP with just one action in each state, given by its position among the allowed."""
        return self.only(self.first[:-1] + slots)

    def to_pairs(self) -> Pairs:
        """Rewards, transitions, states and actions for QuantEcon. Costs come back negated."""
        flat = join(list(self.steps))
        if (flat.durations != 1).any():
            warnings.warn(
                "Steps of this MDP do not all take one unit of time, and the arrays do not say so.",
                stacklevel=2,
            )
        matrix = sp.csr_matrix(flat.factors[0], copy=True)
        matrix.sum_duplicates()
        return Pairs(0.0 - flat.cost, matrix, owners(flat.first), flat.action.astype(np.int64))

    def to_arrays(self, form: str = "dense") -> tuple[Any, Array]:
        """`(P, rewards)` for the MDP toolboxes, shaped `(A, S, S)` and `(S, A)`.

        The toolboxes cannot forbid an action, so a forbidden one becomes a strictly worse copy of
        an allowed one. Where actions can be negative, column 0 is the lowest of them.

        Args:
            form: "dense" for an array, "scipy" for a list of CSR matrices, "sparse" for a
                `sparse.COO` tensor.
        """
        rewards, matrix, states, actions = self.to_pairs()
        columns = actions - min(actions.min(), 0)
        pair = np.repeat(self.first[:-1, None], columns.max() + 1, axis=1)
        table = rewards[pair] - max(1.0, peak(rewards))
        pair[states, columns] = np.arange(len(states))
        table[states, columns] = rewards
        return inputs.stacked([matrix[rows] for rows in pair.T], form), table

    def to_networkx(self) -> Any:
        """A `MultiDiGraph` with an edge per transition, keyed by action.

        Nodes are state names or numbers, with the state as attribute `state`. Edges have `action`,
        `probability`, and the pair's expected `reward` or `cost`.
        """
        import networkx

        flat, about = join(list(self.steps)), self.about
        nodes = about.space.names or range(self.states)
        graph = networkx.MultiDiGraph()
        graph.add_nodes_from(
            (node, {"state": about.space.state(i)}) for i, node in enumerate(nodes)
        )
        moves, state = flat.factors[0].tocoo(), owners(flat.first)
        for pair, target, probability in zip(moves.row, moves.col, moves.data, strict=True):
            action = about.action(state[pair], flat.action[pair])
            data = {about.objective: float(about.sign * flat.cost[pair]), "action": action}
            ends = nodes[state[pair]], nodes[target]
            graph.add_edge(*ends, key=action, probability=float(probability), **data)
        return graph

    def export(self) -> dict[str, Any]:
        rest = {name: getattr(self, name) for name in ("terminal", "final", "cost_error")}
        return {"steps": [s.export() for s in self.steps], "about": self.about.export(), **rest}

    @classmethod
    def restore(cls, data: Mapping[str, Any]) -> "MDP":
        steps = tuple(map(Step.restore, data["steps"]))
        return cls(**{**data, "steps": steps, "about": Description.restore(data["about"])})
