"""What a command prints, saves and reports."""

import json
import os
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dpsolve.cli.main import complain
from dpsolve.cli.request import Request
from dpsolve.studies.problem_file import Problem
from dpsolve.studies.study import Records
from dpsolve.studies.user_code import names_code, source_of
from dpsolve.support.files import relative_to, write_text


class Output:
    """Standard output holds results alone, whatever a user's model prints."""

    def __init__(self, as_json: bool) -> None:
        self.as_json, self.stream = as_json, sys.stdout

    def _print(self, text: str) -> None:
        try:
            print(text, file=self.stream, flush=True)
        except BrokenPipeError:
            # A reader such as `head` has gone. The files and the exit status are still wanted.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.stream.fileno())

    def records(self, records: Records) -> None:
        for record in records if self.as_json else ():
            self._print(json.dumps(record))

    def blocks(self, blocks: Iterable[Any]) -> None:
        if not self.as_json:
            previous = None
            for block in blocks:
                apart = previous is not None and not (
                    isinstance(block, str) and isinstance(previous, str)
                )
                self._print("\n" * apart + str(block))
                previous = block


def write_files(
    request: Request, problem: Problem, result: Any, records: Records, lesson: list[Any]
) -> None:
    """Do what --save and --report ask. A `result` that is a list is shown by its records."""
    if not (request.save or request.report):
        return
    from dpsolve.studies.results import Results

    shown = Results(records) if isinstance(result, list) else result
    if path := request.save:
        ending = path.suffix.lower()
        if ending in (".md", ".tex"):
            write_text(path, lesson[0].to_markdown() if ending == ".md" else lesson[0].to_latex())
        elif ending == ".toml":
            _save_counterexamples(path, problem, result)
        else:
            (Results(records) if request.verb == "check" else shown).save(path)
    _report(request, problem, shown)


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
