"""The `quietcount` command."""

import typer

from app.cli import client, operator

# A traceback with local variables in it could show a key or a row.
cli = typer.Typer(
    help="Accurate differentially private answers about small tables.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
cli.add_typer(operator.commands)
cli.add_typer(client.commands)


def main() -> None:
    cli()
