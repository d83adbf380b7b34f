"""Running the ready files for the docs' tables."""

from pathlib import Path
from typing import Any

from dpsolve.studies.problem_file import Problem
from dpsolve.studies.study import Job

ROOT = Path(__file__).resolve().parent.parent


def model(name: str, **changes: Any) -> Any:
    return Problem(ROOT / "models" / f"{name}.toml").instances[0].model().model_copy(update=changes)


def records(verb: str, pattern: str, *overrides: str) -> list[dict]:
    """What `dpsolve VERB FILE --json` prints, for each file that matches."""
    found = []
    for path in sorted(ROOT.glob(f"{pattern}.toml")):
        problem = Problem(path, overrides)
        job = Job(verb, "auto", 1e-6, 0, None, problem.compare, problem.check)
        found += [
            record | record["parameters"]
            for instance in problem.instances
            for record in job.records(instance)
        ]
    return found


def interval(record: dict, digits: int = 1) -> str:
    return f"{record['value']:.{digits}f} ± {record['upper'] - record['value']:.{digits}f}"
