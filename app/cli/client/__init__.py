"""The commands that talk to a running server, through the Python client."""

import typer

from app.cli.client import curating, export, links, reading, spending, statements

commands = typer.Typer()
for command in (
    curating.draft,
    curating.create,
    curating.amend,
    curating.upload,
    curating.datasets,
    spending.plan,
    spending.release,
    statements.ask,
    reading.answers,
    reading.history,
    export.export,
    links.link,
    reading.budget,
    reading.periods,
):
    commands.command()(command)
