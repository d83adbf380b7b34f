"""Exact dynamic programming for operations research."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names are imported on first use, so that `dpsolve --help` need not wait for numba.
_HOMES = {
    "support.errors": "Error InvalidModel NotConverged TooLarge",
    "mdp.core": "MDP",
    "solvers.criteria": "Average Discounted Finite Total",
    "solvers.solution": "Solution",
    "solvers.solve": "solve",
    "solvers.rational": "solve_rational",
    "models.system": "Chance Decision System",
    "models.model": "Model build",
    "models.distributions": "Distribution",
    "simulation.simulator": "simulate",
    "studies.policies": "evaluate",
    "reports.saved": "load",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
_MODULES = {"models": "models", "plots": "reports.plots"}
__all__ = [*_HOME_OF, *_MODULES]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"dpsolve.{_MODULES[name]}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'dpsolve' has no attribute '{name}'")
    return getattr(importlib.import_module(f"dpsolve.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
