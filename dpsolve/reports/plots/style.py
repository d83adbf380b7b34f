"""One look for all plots: Okabe and Ito's colours, which colour-blind readers can tell apart."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dpsolve.support.table import cell_text

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
MARKERS = "osD^vPX"
SHADES = "cividis"


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(value: Any) -> str:
    """Users' text, with nothing in it taken as mathematics."""
    return cell_text(value).replace("$", r"\$")


def words(name: str) -> str:
    return text(name).replace("_", " ").replace(".", " ")


def series(k: int) -> dict[str, Any]:
    """Series differ in marker and dash as well as in colour."""
    dash = ("-", "--", ":")[k // len(COLOURS) % 3]
    return {
        "color": COLOURS[k % len(COLOURS)],
        "marker": MARKERS[k % len(MARKERS)],
        "linestyle": dash,
        "markersize": 4,
    }


def whole_ticks(*sides: Any) -> None:
    for side in sides:
        side.set_major_locator(MaxNLocator(integer=True))
