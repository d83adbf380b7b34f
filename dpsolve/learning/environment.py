"""Any model as a Gymnasium environment, for outside reinforcement-learning libraries."""

from typing import Any

import numpy as np

from dpsolve.models import stepping as at
from dpsolve.models.program import Program
from dpsolve.models.tabulated import as_model
from dpsolve.solvers.criteria import Average
from dpsolve.support.errors import Error, InvalidModel

try:
    import gymnasium
except ImportError:
    raise Error("Environment needs Gymnasium: pip install 'dpsolve[gym]'") from None

_SURVEY = 3000


class Environment(gymnasium.Env):
    """A step is one decision, and the chance events up to the next.

    The observation is the state's variables. Action `i` is the i-th allowed action, or the last if
    there are fewer; `info["action_mask"]` marks those that are distinct. Costs are given as
    negative rewards, and `info["time"]` is the time that passed.

    Args:
        model: A `Model` or an `MDP`.
        periods: Where an episode is truncated.
        actions: The size of the action space. By default, the most that random play meets.
    """

    def __init__(self, model: Any, periods: int = 1000, actions: int | None = None) -> None:
        model = as_model(model)._instance(Average())
        self._program, self._schema, self._periods = Program(model), model._schema, periods
        self._count = actions or self._survey()
        self.action_space = gymnasium.spaces.Discrete(self._count)
        self.observation_space = gymnasium.spaces.Box(
            self._schema.lows, self._schema.highs, dtype=np.int64
        )

    def _survey(self) -> int:
        rng, most = np.random.default_rng(0), 1
        self._begin(rng)
        for step in range(_SURVEY):
            count = self._allowed()
            most = max(most, count)
            # Spells of the lowest or the highest action reach states that mixed play would not.
            share = (rng.random(), 0, rng.random() ** 4, 1)[step // 100 % 4]
            if self._move(int(share * count))[0]:
                self._begin(rng)
        return most

    def _begin(self, rng: np.random.Generator) -> None:
        self._stage = self._program.enter(
            self._schema.starts[rng.integers(len(self._schema.starts))]
        )
        self._stream, self._program.clock[0] = int(rng.integers(2**62)), 0

    def _allowed(self) -> int:
        return at.count_actions(self._program.record, self._stage)

    def _move(self, position: int) -> tuple[bool, float, float]:
        program = self._program
        program.tally[:] = 0
        try:
            if not at.ended(program.record):
                action = at.nth_action(program.record, min(position, self._allowed() - 1))
                self._stage = at.take(program.record, self._stage, action, self._stream)
            elapsed = program.tally[-1] if self._schema.system.timed else float(self._stage == 0)
            return bool(at.ended(program.record)), 0.0 - at.cost(program.record), float(elapsed)
        except Exception as error:
            raise program.fault(error) from error

    def _seen(self, over: bool) -> tuple[Any, dict[str, Any]]:
        mask = np.arange(self._count) < (1 if over else self._allowed())
        return self._program.state[: self._schema.layout.width].copy(), {
            "action_mask": mask.astype(np.int8)
        }

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """Go back to the start state."""
        super().reset(seed=seed)
        self._begin(self.np_random)
        return self._seen(bool(at.ended(self._program.record)))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take one decision."""
        if not 0 <= action < self._count:
            raise InvalidModel(f"The action must be from 0 to {self._count - 1}, not {action}.")
        over, reward, elapsed = self._move(int(action))
        observation, info = self._seen(over)
        truncated = bool(self._program.clock[0] >= self._periods)
        return observation, reward, over, truncated, info | {"time": elapsed}
