"""The two-echelon system's order-up-to rule, and its aids to learning."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpsolve.heuristics.guide import Guide
from dpsolve.heuristics.rule import Rule
from dpsolve.heuristics.scoring import Trial
from dpsolve.heuristics.two_echelon_aids import (
    Decisions,
    Features,
    Reserving,
    limits_of,
    place_order,
    ration,
)
from dpsolve.models.two_echelon import TwoEchelon


class OrderUpTo(Rule):
    """Stores up to `store_level`, rationed max-min, and the warehouse up to `warehouse_level`."""

    name, kinds = "order-up-to", {"warehouse_level": int, "store_level": int}

    @classmethod
    def ranges(cls, model: TwoEchelon) -> dict[str, Sequence[Any]]:
        return {
            "warehouse_level": range(model.warehouse_capacity + 1),
            "store_level": range(model._room.max() + 1),
        }

    @classmethod
    def guess(cls, model: TwoEchelon, trial: Trial) -> dict[str, Any]:
        means = np.array([demand.mean for demand in model._each("demand")])
        warehouse = means.sum() * (model.warehouse_delay + 1)
        return {
            "warehouse_level": warehouse,
            "store_level": math.ceil((means * (model._delay + 1)).mean()),
        }

    def _prepare(self, trial: Trial) -> None:
        self.limits = limits_of(self.model)

    def plan(self, s: Any, plan: Any) -> None:
        left = ration(self.limits, s, self.store_level, s.warehouse[0], plan)
        place_order(self.limits, s, left, self.warehouse_level - left, plan)


RULES = (OrderUpTo,)


def guide(model: TwoEchelon) -> Guide:
    noise = [1.0] * model.stores + [max(model.production_capacity / 20, 1.0)]
    return Guide(
        baseline="order-up-to",
        features=Features(model),
        options=Decisions(model),
        noise=noise,
        family=Reserving,
        defaults={"approximate-policy-iteration": {"exploration": 1.0, "discount": 0.99}},
    )
