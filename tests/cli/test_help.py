import re

import pytest
from typer.testing import CliRunner

from app.cli import cli
from tests.released.surface import surface

COMMANDS = surface()["commands"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_shows_whole_at_80_columns(command):
    shown = CliRunner().invoke(cli, [*command.split()[1:], "--help"], env={"COLUMNS": "80"})
    assert shown.exit_code == 0
    assert COMMANDS[command]["options"].keys() <= set(re.findall(r"-[\w-]+", shown.output))
    assert "…" not in shown.output
