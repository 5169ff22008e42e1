"""Give each job one goal and one recipe, in place of the columns that each held a part.

A process of an earlier version names those columns whenever it loads or stores a job. So from here
on it can neither admit a release nor charge one, and its transaction is rolled back.
"""

import json
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

_COST = ("mu_squared", "epsilon", "delta")
_RECIPE = ("weights", "error_limits", "reused", "pooled_rmse", "bottleneck")
_OF_BOTH = ("target_rmse", "targets", "weights", "error_limits", "reused", "pooled_rmse")
# A release keeps its cost, which is the ledger's.
_REPLACED = {"plans": (*_OF_BOTH, "bottleneck", *_COST), "releases": _OF_BOTH}
_BATCH = 500


def upgrade() -> None:
    for name, replaced in _REPLACED.items():
        # This also locks the table, so no job is added or changed while the rest are converted.
        op.add_column(name, sa.Column("goal", sa.Text(), nullable=False, server_default=""))
        op.add_column(name, sa.Column("recipe", sa.Text(), nullable=False, server_default="{}"))
        _convert(op.get_bind(), name)
        for column in replaced:
            op.drop_column(name, column)


def _convert(connection: sa.Connection, name: str) -> None:
    table = sa.Table(name, sa.MetaData(), autoload_with=connection, resolve_fks=False)
    columns = {"id", *_COST, *_REPLACED[name]}
    unconverted = sa.select(table.c[tuple(columns)]).order_by(table.c.id).limit(_BATCH)
    update = table.update().where(table.c.id == sa.bindparam("job_id"))
    last_id = ""
    while jobs := connection.execute(unconverted.where(table.c.id > last_id)).mappings().all():
        connection.execute(update, [_converted(job) for job in jobs])
        last_id = jobs[-1]["id"]


def _converted(job: sa.RowMapping) -> dict[str, str]:
    """Goals are compared as text, so keys are sorted and nulls left out, as the service does."""
    price = None if job["mu_squared"] is None else {amount: job[amount] for amount in _COST}
    goal: dict[str, Any]
    if job["targets"] is not None:
        goal = {"targets": [_without_nulls(target) for target in job["targets"]]}
    elif job["target_rmse"] is not None:
        goal = {"rmse": job["target_rmse"]}
    else:
        goal = {"cost": price}
    recipe = _without_nulls({"price": price} | {field: job.get(field) for field in _RECIPE})
    return {
        "job_id": job["id"],
        "goal": json.dumps(goal, sort_keys=True),
        "recipe": json.dumps(recipe, sort_keys=True),
    }


def _without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
