"""The `quietcount` command."""

import os

import typer

from app.cli import client, operator

# A traceback with local variables in it could show a key or a row.
cli = typer.Typer(
    help="Accurate differentially private answers about small tables.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # its tables cut long flags short
)
cli.add_typer(operator.commands)
cli.add_typer(client.commands)


def main() -> None:
    # NumPy and SciPy each bring an OpenBLAS, whose idle threads spin for tens of milliseconds and
    # take the cores from the other's. This cuts that to 2²⁰ cycles, here and in every child.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    cli()
