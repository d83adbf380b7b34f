"""The built-in systems by the names that problem files use."""

from importlib import resources
from typing import Any

from dpsolve import models
from dpsolve.support.errors import unknown

NAMES = {module.replace("_", "-"): kind for kind, module in models._MODULES.items()}


def model_class(name: str) -> Any:
    if name not in NAMES:
        raise unknown("model", name, NAMES)
    return getattr(models, NAMES[name])


def template(name: str) -> str:
    """A commented problem file for a built-in system."""
    if name not in NAMES:
        raise unknown("model", name, NAMES)
    return (resources.files(models) / "templates" / f"{name}.toml").read_text("utf-8")
