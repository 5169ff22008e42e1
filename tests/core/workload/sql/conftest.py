import pytest
from pydantic import TypeAdapter

from app.core.columns import Columns


@pytest.fixture(scope="session")
def columns():
    return TypeAdapter(Columns).validate_python(
        [
            {"name": "team", "type": "category", "values": ["a", "b", "it's"], "nullable": True},
            {"name": "age", "type": "integer", "min": -2, "max": 3, "nullable": True},
            {"name": "Net pay", "type": "number", "edges": [0, 10, 30, 100], "nullable": True},
            {"name": "joined", "type": "date", "min": "2020-01-01", "max": "2022-12-31",
             "unit": "year"},
            {"name": "remote", "type": "boolean", "nullable": True},
        ]
    )  # fmt: skip
