"""The built-in systems, and the machinery that runs any model's definition."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpsolve.models.consignment import Consignment
    from dpsolve.models.fixed_lot import FixedLot
    from dpsolve.models.route import Route
    from dpsolve.models.single_item import SingleItem
    from dpsolve.models.table import Table
    from dpsolve.models.two_echelon import TwoEchelon

__all__ = ["Consignment", "FixedLot", "Route", "SingleItem", "Table", "TwoEchelon"]
_MODULES = {
    "Route": "route",
    "TwoEchelon": "two_echelon",
    "Consignment": "consignment",
    "FixedLot": "fixed_lot",
    "SingleItem": "single_item",
    "Table": "table",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'dpsolve.models' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
