"""How commands are told which dataset, period, workload and answers are meant."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Self

import typer

from app.cli.client import display
from app.cli.client.connection import read_json
from quietcount import Client, QuietcountError, Spending, Target, Workload
from quietcount.releases import Queries
from quietcount.workloads import has_amount

DatasetName = Annotated[str, typer.Argument(help="A dataset's id or name.")]
InDataset = Annotated[
    str | None, typer.Option("--dataset", help="The id or name of the workload's dataset.")
]
Period = Annotated[str | None, typer.Option(help="Such as 2026-Q1. By default, the newest.")]
Registered = Annotated[str, typer.Argument(help="A workload's id, or its name with --dataset.")]
Registrable = Annotated[
    str,
    typer.Argument(help="A JSON or .sql file of queries, or a workload's id or name."),
]
QueryName = Annotated[str | None, typer.Option("--query", help="Only the query of this name.")]
Confidence = Annotated[float, typer.Option(help="The intervals' level.")]


def find_workload(server: Client, workload: str, dataset: str | None) -> Workload:
    if workload.startswith("workload_") or dataset is None:
        return server.workload(workload)
    return server.dataset(dataset).workload(workload)


def is_file(workload: str, dataset: str | None) -> bool:
    """One that is not there counts too, if it could be nothing else, so that the error says so."""
    if Path(workload).exists() and not Path(workload).is_dir():
        return True
    is_named = dataset is not None and Path(workload).suffix.lower() not in (".json", ".sql")
    return not (workload.startswith("workload_") or is_named)


@dataclass(frozen=True)
class ReportFile:
    """A file of queries. It stands for the same workload on every run, until it is edited."""

    name: str
    queries: Queries
    dataset_id: str | None = None
    targets: list[Target] | None = None

    @classmethod
    def read(cls, file: Path) -> Self:
        if file.suffix.lower() == ".sql":
            return cls(file.stem, file.read_text(encoding="utf-8-sig", errors="replace"))
        body = read_json(file)
        if not isinstance(body, dict):
            return cls(file.stem, body)
        # The body of POST /v1/workloads is a report too. Its plan gives way to the options.
        body = {name: body[name] for name in body if name not in ("plan", "if_absent")}
        if "queries" not in body or body.keys() - {field.name for field in fields(cls)}:
            raise QuietcountError(
                f'{file} must hold a list of queries, or "queries" with any of "name", "targets" '
                f'and "dataset_id", but has {", ".join(body) or "nothing"}.'
            )
        return cls(**{"name": file.stem, **body})

    def spending(self, options: Spending) -> Spending:
        """The file's targets count only if the options name no amount."""
        return options if has_amount(options) else options | Spending(targets=self.targets)

    def register(self, server: Client, dataset: str | None, plan: Spending) -> Workload:
        if (dataset := dataset or self.dataset_id) is None:
            raise QuietcountError("A file of queries needs --dataset.")
        found = server.dataset(str(dataset))
        earlier = {each.id for each in found.workloads() if each.details["name"] == self.name}
        workload = found.register(self.name, self.queries, plan)
        if found.has_periods and earlier and workload.id not in earlier:
            display.warn(
                [
                    f"These queries differ from those that {self.name!r} had before, so they are "
                    "a new workload, with a history and links of its own."
                ]
            )
        return workload
