"""What the terminal shows while a command works. All of it goes to standard error."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event


class _FirstRun(event.Listener):
    told = False

    def on_start(self, happening: Any) -> None:
        if not self.told:
            self.told = True
            print(
                "dpsolve: compiling for this machine, so this run is slower than later ones will be.",
                file=sys.stderr,
            )

    def on_end(self, happening: Any) -> None:
        pass


def compile_notice() -> contextlib.AbstractContextManager[Any]:
    return event.install_listener("numba:compile", _FirstRun())


@contextlib.contextmanager
def bar(title: str) -> Iterator[Callable[[float | None, str], None]]:
    """Gives a function that takes the share done and a line of text. It shows only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda share, text: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as shown:
        task = shown.add_task(title, total=None)
        yield lambda share, text: shown.update(
            task, total=None if share is None else 1, completed=share or 0, description=text
        )


def closing(
    show: Callable[[float | None, str], None], tolerance: float
) -> Callable[[int, float, float], None]:
    """Shows the bounds closing, on a logarithmic scale from their first width to the tolerance."""
    widest = tolerance * 10

    def update(iteration: int, lower: float, upper: float) -> None:
        nonlocal widest
        widest, width = max(widest, upper - lower), max(upper - lower, tolerance)
        show(
            math.log(widest / width) / math.log(widest / tolerance),
            f"iteration {iteration}: {lower:.9g} to {upper:.9g}",
        )

    return update
