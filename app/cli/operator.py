"""The commands that work on the database itself. They import lazily, to keep `--help` quick."""

from pathlib import Path
from typing import Annotated

import typer

from app.system import memory

commands = typer.Typer()
ledger = typer.Typer(
    help="Audit the privacy ledger, and mend it after a restore.", no_args_is_help=True
)
commands.add_typer(ledger, name="ledger")


@commands.command()
def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
    worker: Annotated[bool, typer.Option(help="Run jobs in this process too.")] = True,
    demo: Annotated[
        bool, typer.Option("--demo", help="Load a public survey and release answers from it.")
    ] = False,
) -> None:
    """Migrate the database, then serve the API."""
    with memory.kept_for_good():
        from app.cli import processes

    with processes.explained_failures():
        processes.serve(host, port, with_worker=worker, with_demo=demo)


@commands.command("worker")
def run_worker() -> None:
    """Run jobs only. Any number of workers may share one PostgreSQL."""
    with memory.kept_for_good():
        from app.cli import processes

    with processes.explained_failures():
        processes.work()


@commands.command()
def migrate() -> None:
    """Bring the database up to this version, and exit."""
    from app.cli import processes

    with processes.explained_failures():
        processes.migrate()


@ledger.command()
def verify() -> None:
    """Replay the entries against the balances and releases. Exits with 1 if they disagree."""
    from app.cli import processes

    with processes.explained_failures():
        processes.verify_ledger()


@ledger.command("reconcile")
def reconcile_ledger(
    logs: Annotated[
        list[Path],
        typer.Argument(
            help="Logs of every API process and worker: plain, gzipped, or - for stdin."
        ),
    ],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be done, and change nothing.")
    ] = False,
) -> None:
    """Write off the spending that the logs show and a restored database has forgotten."""
    from app.cli import processes, reconcile

    with processes.explained_failures():
        reconcile.reconcile(logs, dry_run=dry_run)
