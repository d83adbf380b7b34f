"""Results that can be saved: records, and the policies that were compared."""

from collections.abc import Iterator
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
from dpsolve.studies.records import Record, flattened, summary_table
from dpsolve.support.archive import write_archive
from dpsolve.support.errors import InvalidModel, unknown
from dpsolve.support.files import PathLike
from dpsolve.support.table import Table, Tabular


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
