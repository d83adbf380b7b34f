"""`dpsolve solve`, `compare` and `check`: from the options to the output and the exit status."""

import contextlib
import json
import os
import shlex
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dpsolve.cli import progress
from dpsolve.cli.main import INTERRUPTED, complain, status_of
from dpsolve.reports import summaries
from dpsolve.studies.problem_file import Problem
from dpsolve.studies.study import Job, Records, Study
from dpsolve.studies.toml_text import read_value
from dpsolve.studies.user_code import names_code, source_of
from dpsolve.studies.workers import Workers
from dpsolve.support.errors import Error, InvalidModel
from dpsolve.support.files import check_writable, relative_to, write_text
from dpsolve.support.memory import count_text
from dpsolve.support.table import cell_text

REFUTED = 1


@dataclass(frozen=True)
class Request:
    verb: str
    file: Path
    overrides: list[str] | None
    json: bool
    method: str | None
    tolerance: float | None
    seed: int | None
    save: Path | None
    report: Path | None
    checkpoint: Path | None
    jobs: int
    scheduler: str | None
    max_iterations: int | None = None
    explain: bool = False
    rational: bool = False
    policies: list[str] | None = None
    claims: list[str] | None = None

    def job(self, problem: Problem) -> Job:
        compare, check = problem.compare, problem.check
        if self.policies:
            named = [
                read_value(name) if name.lstrip().startswith("{") else name
                for name in self.policies
            ]
            compare = compare.model_copy(update={"policies": named})
        if self.claims:
            check = check.model_copy(update={"claims": self.claims})
        given = {name: getattr(self, name) for name in ("method", "tolerance", "seed")}
        chosen = [
            getattr(problem.contents, name) if value is None else value
            for name, value in given.items()
        ]
        return Job(self.verb, *chosen, self.max_iterations, compare, check)  # type: ignore[call-arg]

    def check_outputs(self, problem: Problem) -> None:
        """Refuse now what could not be written after the work is done."""
        single = len(problem.instances) == 1
        if (self.explain or self.rational) and not single:
            raise InvalidModel(
                "--explain and --rational are for one instance. Fix the swept keys with --set."
            )
        searching = self.verb == "check" and single and bool(problem.search)
        endings = [".npz", ".csv", *[".md", ".tex"] * self.explain, *[".toml"] * searching]
        if self.save and self.save.suffix.lower() not in endings:
            raise InvalidModel(f"--save {self.save} must end in {' or '.join(endings)}.")
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            raise InvalidModel(f"--report {self.report} must end in .html.")
        written = [path.resolve() for path in (self.save, self.report, self.checkpoint) if path]
        if len({*written, self.file.resolve()}) <= len(written):
            raise InvalidModel(
                "The problem file, --save, --report and --checkpoint must be different files."
            )
        for path in written:
            check_writable(path)


class _Output:
    """Standard output holds results alone, whatever a user's model prints."""

    def __init__(self, as_json: bool) -> None:
        self.as_json, self.stream = as_json, sys.stdout

    def records(self, records: Records) -> None:
        for record in records if self.as_json else ():
            print(json.dumps(record), file=self.stream, flush=True)

    def blocks(self, blocks: Iterable[Any]) -> None:
        if not self.as_json:
            previous = None
            for block in blocks:
                apart = previous is not None and not (
                    isinstance(block, str) and isinstance(previous, str)
                )
                print("\n" * apart + str(block), file=self.stream, flush=True)
                previous = block


def run(request: Request) -> int:
    output = _Output(request.json)
    if not request.json and request.verb != "check":
        warnings.filterwarnings("ignore", "The policy meets a limit")  # It is printed as a note.
    try:
        with progress.compile_notice(), contextlib.redirect_stdout(sys.stderr):
            problem = Problem(request.file, request.overrides or ())
            request.check_outputs(problem)
            with Workers(request.jobs, request.scheduler) as workers:
                study = Study(problem, request.job(problem), workers, request.checkpoint)
                return (_single if len(problem.instances) == 1 else _sweep)(request, study, output)
    except KeyboardInterrupt as interruption:
        resume = f" Run the same command to resume from {request.checkpoint}." * bool(
            request.checkpoint
        )
        complain(f"{str(interruption) or 'Stopped.'}{resume}")
        return INTERRUPTED


def _single(request: Request, study: Study, output: _Output) -> int:
    (instance,) = study.problem.instances
    try:
        states = instance.model().estimated_states()
        with progress.bar(f"about {count_text(states)} states" if states else "working") as show:
            result, records = study.single(progress.closing(show, study.job.tolerance))
        lesson = _lesson(request, study, result, records)
    except Error as error:
        complain(f"{request.file}: {error}")
        return status_of(error)
    output.records(records)
    if request.verb == "solve":
        output.blocks(
            [*lesson, *summaries.solution_blocks(result, records[0]["shape"])]
            if not request.json
            else ()
        )
    elif request.verb == "compare":
        output.blocks(summaries.comparison_blocks(result))
    else:
        output.blocks(block for record in records for block in summaries.verdict_blocks(record))
    if request.save and request.save.suffix.lower() in (".md", ".tex"):
        write_text(
            request.save,
            lesson[0].to_markdown()
            if request.save.suffix.lower() == ".md"
            else lesson[0].to_latex(),
        )
    elif request.save and request.save.suffix.lower() == ".toml":
        _save_counterexamples(request.save, study.problem, result)
    elif request.save:
        (result if request.verb != "check" else _results(records)).save(request.save)
    _report(request, study.problem, _results(records) if isinstance(result, list) else result)
    return _status(records)


def _lesson(request: Request, study: Study, solution: Any, records: Records) -> list[Any]:
    blocks: list[Any] = []
    if request.explain:
        from dpsolve.reports.explain import explain

        job = study.job
        blocks.append(
            explain(
                solution._operator,
                solution.criterion,
                job.method,
                job.tolerance,
                max_iterations=request.max_iterations,
            )
        )
    if request.rational:
        from dpsolve.solvers.rational import solve_rational

        exact = solve_rational(solution._operator, solution.criterion)
        records[0]["fraction"] = str(exact.value)
        blocks += [f"In exact arithmetic the optimum is {exact.value}.", exact.table()]
    return blocks


def _sweep(request: Request, study: Study, output: _Output) -> int:
    from dpsolve.studies.records import summary_table

    instances, finished, status, told = study.problem.instances, dict[int, Records](), 0, set()
    with progress.bar(f"{len(instances)} instances") as show:
        for count, (k, result) in enumerate(study.sweep(), 1):
            show(count / len(instances), f"{count} of {len(instances)} instances")
            if not isinstance(result, Error):
                finished[k] = result
                output.records(result)
            elif str(result) not in told:
                told.add(str(result))
                complain(f"{request.file}, at {cell_text(instances[k].swept)}: {result}")
                status = max(status, status_of(result))
    records = [record for k in sorted(finished) for record in finished[k]]
    if records:
        notes = dict.fromkeys(note for record in records for note in record.get("notes", ()))
        alone = [f"At {cell_text(instances[k].swept)}:" for k in finished if len(finished) == 1]
        output.blocks([*alone, summary_table(records), *notes])
        if request.save:
            _results(records).save(request.save)
        _report(request, study.problem, _results(records))
    return status or _status(records)


def _results(records: Records) -> Any:
    from dpsolve.studies.records import Results

    return Results(records)


def _status(records: Records) -> int:
    return REFUTED if any(record.get("verdict") == "refuted" for record in records) else 0


def _save_counterexamples(path: Path, problem: Problem, searches: list[Any]) -> None:
    found, model = [search for search in searches if search.model], problem.contents.model
    if names_code(model):
        with relative_to(problem.folder):
            file, name = source_of(model)
        model = f"{Path(os.path.relpath(file, path.resolve().parent)).as_posix()}:{name}"
    for k, search in enumerate(found, 1):
        target = path.with_stem(f"{path.stem}-{k}") if len(found) > 1 else path
        search.save(target, model)
        complain(f"saved the counterexample to {search.verdict.claim} as {target}")
    if not found:
        complain(f"there is no counterexample, so {path} was not written")


def _report(request: Request, problem: Problem, result: Any) -> None:
    if request.report:
        from dpsolve.reports.page import report

        command = shlex.join(["dpsolve", *sys.argv[1:]])
        report(
            result,
            request.report,
            title=problem.contents.title,
            command=command,
            source=problem.text,
        )
