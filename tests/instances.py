"""The instances that several test files use."""

from pathlib import Path

import numpy as np
import pytest

import dpsolve
from dpsolve.studies.problem_file import Problem

ROOT = Path(__file__).parent.parent
METHODS = [
    "auto",
    "value-iteration",
    "policy-iteration",
    "modified-policy-iteration",
    "linear-program",
]


def shipped(name, **changes):
    """The model in one of the ready files."""
    return Problem(ROOT / "models" / f"{name}.toml").instances[0].model().model_copy(update=changes)


def poisson(mean):
    return {"kind": "poisson", "mean": mean}


def route(customers=4, truck=6, **changes):
    return shipped("route", customers=customers, truck_capacity=truck, **changes)


def lost_sales(lead_time, shortage=4, kind="poisson", **changes):
    demand = {"demand": {"kind": kind, "mean": 5}}
    return shipped("lost-sales", lead_time=lead_time, shortage=shortage, **demand | changes)


def forest():
    wait = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]]
    return dpsolve.MDP.from_arrays([wait, [[1, 0, 0]] * 3], rewards=[[0, 0], [0, 1], [4, 2]])


def random_arrays(seed, states=12, actions=3):
    rng = np.random.default_rng(seed)
    P = rng.random((actions, states, states)) * (rng.random((actions, states, states)) < 0.4)
    P[:, :, 0] += 0.05
    return P / P.sum(axis=2, keepdims=True), rng.normal(size=(states, actions))


def digits(text):
    """Equal to a reference value, to the digits in which it is given."""

    return pytest.approx(float(text), abs=0.5000001 * 10.0 ** -len(text.partition(".")[2]))
