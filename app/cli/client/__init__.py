"""The commands that talk to a running server."""

import typer

from app.cli.client import curating, spending

commands = typer.Typer()
for command in (
    curating.draft,
    curating.create,
    curating.upload,
    curating.datasets,
    spending.plan,
    spending.release,
    spending.answers,
    spending.budget,
):
    commands.command(rich_help_panel="Client commands")(command)
