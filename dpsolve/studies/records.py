"""Records of results: the JSON objects that commands print, and tables of them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dpsolve.heuristics.catalogue import rules
from dpsolve.heuristics.scoring import Trial
from dpsolve.learning.catalogue import restored
from dpsolve.models.catalogue import NAMES, model_class
from dpsolve.models.model import Model
from dpsolve.models.policy import Policy
from dpsolve.solvers.criteria import from_keys
from dpsolve.support.archive import plain, write_archive
from dpsolve.support.errors import InvalidModel, unknown
from dpsolve.support.files import PathLike
from dpsolve.support.table import Table, Tabular, cell_text

Record = Mapping[str, Any]


def flattened(record: Record, prefix: str = "") -> dict[str, Any]:
    """Nested keys joined with dots."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= (
            flattened(value, f"{prefix}{key}.")
            if isinstance(value, Mapping)
            else {prefix + key: value}
        )
    return flat


def inputs(record: Record) -> dict[str, Any]:
    criterion = {key: record.get(key) for key in ("criterion", "discount", "horizon")}
    return flattened(record["parameters"]) | criterion


def varying(records: Sequence[Record]) -> list[str]:
    """The inputs that are not the same in all records."""
    rows = list(map(inputs, records))
    keys = dict.fromkeys(key for row in rows for key in row)
    return [key for key in keys if any(row.get(key) != rows[0].get(key) for row in rows)]


def _with_inputs(records: Sequence[Record], rows: list[dict[str, Any]]) -> Table:
    keys = varying(records)
    lines = [
        {key: inputs(record).get(key) for key in keys} | row
        for record, row in zip(records, rows, strict=True)
    ]
    used = {key for line in lines for key, value in line.items() if value not in (None, "")}
    return Table.of([{key: value for key, value in line.items() if key in used} for line in lines])


def rounded(value: Any, digits: int = 4) -> Any:
    if isinstance(value, list):
        return [rounded(item, digits) for item in value]
    return None if plain(value) is None else round(value, digits) + 0.0


def _reach(interval: Record) -> str:
    return f"± {interval['upper'] - interval['value']:.2g}"


def comparison_table(records: Sequence[Record]) -> Table:
    rows = []
    for record in records:
        exact, change = record["exact"], record["difference"]
        rows.append({
            "policy": record["policy"],
            "value": record["value"] if exact else float(f"{record['value']:.6g}"),
            "from": "exact" if exact else f"simulation, {_reach(record)}",
            "optimum": record["optimum"],
            "gap %": rounded(record["gap_percent"], 2),
            "lower bound": record["lower_bound"],
            "% above bound": rounded(record["gap_to_bound_percent"], 2),
            "paired difference": change and f"{change['value']:+.4g} {_reach(change)}",
            "settings": cell_text(record["settings"]),
        })  # fmt: skip
    return _with_inputs(records, rows)


def summary_table(records: Sequence[Record]) -> Table:
    """The main figures of any verb's records, with the inputs that vary."""
    if "policy" in records[0]:
        return comparison_table(records)
    if "claim" in records[0]:
        keys = ("claim", "verdict", "checked", "violations", "violations_visited")
        return _with_inputs(records, [{key: record[key] for key in keys} for record in records])
    rows = [
        {
            "value": r["value"],
            "states": r["states"],
            "fill rate": rounded(r["measures"].get("fill_rate"), 4),
            "policy": r.get("shape"),
        }
        for r in records
    ]
    return _with_inputs(records, rows)


def restore_policy(saved: Record, model: Model | None) -> Policy:
    if model is None:
        if saved["model"] not in NAMES.keys() - {"table"}:
            raise InvalidModel(
                f"This policy runs in the model {saved['model']}, which is not in the file. "
                "Pass model= to load, or --problem FILE to `dpsolve act`."
            )
        model = model_class(saved["model"])(**saved["parameters"])
    elif list(model._identity) != [saved["model"], saved["parameters"]]:
        raise InvalidModel("This policy was made for another model, or for other parameters.")
    trial = Trial(from_keys(**saved["criterion"]))
    if saved["name"] in rules(model):
        policy = rules(model)[saved["name"]].made(model, trial, saved["settings"])
    else:
        policy = restored(model, trial, saved["settings"], dict(saved["learned"]))
    policy.name, policy.settings, policy.curve = saved["name"], saved["settings"], saved["curve"]
    policy._criterion = saved["criterion"]
    return policy


@dataclass(frozen=True, repr=False)
class Results(Tabular):
    """The records of a sweep, a comparison or a check, as `--json` prints them.

    Attributes:
        records: One for each instance, and policy or claim.
    """

    records: list[dict[str, Any]]
    _policies: dict[str, Any] = field(default_factory=dict)
    _model: Model | None = None

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.records)

    def __len__(self) -> int:
        return len(self.records)

    def policy(self, name: str | None = None) -> Policy:
        """A rule or trained policy that was saved with a comparison of one instance."""
        if not self._policies:
            raise InvalidModel(
                "These results hold no policy. `compare` saves the built-in rules and trained "
                "policies of one instance, and `solve` saves the optimal one."
            )
        if name is None and len(self._policies) > 1:
            raise InvalidModel(
                f"These results hold several policies. Name one: {', '.join(self._policies)}."
            )
        if name is not None and name not in self._policies:
            raise unknown("policy", name, self._policies)
        return restore_policy(self._policies[name or next(iter(self._policies))], self._model)

    def table(self) -> Table:
        """Every key of every record, with nested keys joined by dots."""
        return Table.of(list(map(flattened, self.records)))

    def _summary(self) -> Table:
        return summary_table(self.records)

    def __repr__(self) -> str:
        return repr(self._summary())

    def save(self, path: PathLike) -> None:
        """Write `table()` as `.csv`, or else a file that `dpsolve.load` reads."""
        if Path(path).suffix.lower() == ".csv":
            self.table().to_csv(path)
        else:
            write_archive(path, "results", {"records": self.records, "policies": self._policies})
