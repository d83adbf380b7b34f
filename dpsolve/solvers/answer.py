"""What a solver hands back, in the solvers' own sense of costs."""

from dataclasses import dataclass
from typing import Any

from dpsolve.solvers.operator import Operator
from dpsolve.support.arrays import Array


@dataclass
class Answer:
    """Just enough to work out any state's value and action values on demand.

    Attributes:
        operator: Gives action values from `ahead`.
        ahead: For each period, the anchors' values after it; one entry if the horizon is endless.
            Under the average criterion they are relative values.
        slots: The policy. Over a finite horizon it has a row for each period, or is None for the
            policy that is greedy in `ahead`.
        radius: How far each value or gain may be from the truth: one number, or one per state.
        gain: Under the average criterion, one number or one per state.
        charge: The gain that is still to be taken off the operator's costs each period.
        resolved: Whether float64 can do no better than `radius`.
    """

    operator: Operator
    ahead: list[Array]
    slots: Any
    radius: Any
    gain: Any = None
    charge: float = 0.0
    resolved: bool = False
