"""Catching the mistakes in users' functions that would otherwise give a quiet wrong answer."""

import dis
import inspect
import itertools
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

from dpsolve.models.system import Chance, Decision
from dpsolve.support.arrays import Array
from dpsolve.support.errors import InvalidModel


class Unrepeatable(InvalidModel):
    def __str__(self) -> str:
        return (
            "the same call gave different results, so there is no exact answer. Draw random "
            "numbers in a Chance stage, and keep nothing between calls. A random rule can be "
            "simulated: exact = false"
        )


def repeats(call: int) -> int:
    """How many times to make a function's `call`-th call again, to see if it is random."""
    return 20 if call < 4 else 4 * (call < 100)


def watched(callback: Callable[[int], None], vectors: Sequence[Array]) -> Callable[[int], None]:
    """`callback`, which reads and writes `vectors`, with its first calls repeated and compared."""
    calls = itertools.count()

    def run(value: int) -> None:
        if not (count := repeats(next(calls))):
            return callback(value)
        before, results = [vector.copy() for vector in vectors], set()
        for _ in range(1 + count):
            for vector, old in zip(vectors, before, strict=True):
                vector[:] = old
            callback(value)
            results.add(b"".join(vector.tobytes() for vector in vectors))
        if len(results) > 1:
            raise Unrepeatable

    return run


def _attributes(stage: Decision | Chance, operation: str) -> set[str]:
    """The variables of their state argument that a stage's own functions load or store."""
    found = set()
    for function in (part for part in vars(stage).values() if hasattr(part, "__code__")):
        state = next(iter(inspect.signature(function).parameters), None)
        for before, step in itertools.pairwise(dis.get_instructions(function.__code__)):
            # Newer Pythons load two variables in one instruction.
            owner = before.argval[-1:] if isinstance(before.argval, tuple) else (before.argval,)
            if step.opname == operation and owner == (state,):
                found.add(step.argval)
    return found


def warn_of_lost_scratch(stages: Sequence[Any], scratch: Collection[str]) -> None:
    """Warn where a scratch variable is read after a decision has cleared it."""
    fresh, lost = set[str](), set[str]()
    for stage in stages:
        if isinstance(stage, Decision):
            fresh, lost, decision = set(), lost | fresh, stage.name
        fresh |= _attributes(stage, "STORE_ATTR") & set(scratch)
        for name in sorted(_attributes(stage, "LOAD_ATTR") & (lost - fresh)):
            warnings.warn(
                f"The scratch variable '{name}' is set before the decision '{decision}' and read "
                "after it, but it is 0 again at each decision. Make it a state variable.",
                stacklevel=2,
            )
