"""Store the compiled form of each release, in place of the method to compile it again with.

It is one transaction, so if it is interrupted the database is as it was, and it runs again.
"""

import logging

import sqlalchemy as sa
from alembic import op

from app import legacy
from app.core.errors import Refusal

revision = "0012"
down_revision = "0011"

_CHUNK_BYTES = 4 << 20
_FORM = ("workload_id", "columns_version", "method")


def upgrade() -> None:
    op.add_column("releases", sa.Column("compiled_blob_id", sa.Text(), nullable=True))
    connection, metadata = op.get_bind(), sa.MetaData()
    names = ["releases", "workloads", "plans", "datasets", "dataset_columns", "blob_chunks"]
    metadata.reflect(connection, only=names)
    releases, datasets = metadata.tables["releases"], metadata.tables["datasets"]
    forms = (
        sa.select(*releases.c[_FORM], sa.func.min(releases.c.id))
        .join(datasets, datasets.c.id == releases.c.dataset_id)
        .where(datasets.c.deleted_at.is_(None), releases.c.status != "failed")
        .group_by(*releases.c[_FORM])
    )
    for *form, release_id in connection.execute(forms).all():
        try:
            data = _compiled(connection, metadata, *form)
        except Refusal as refusal:  # one that no version could read must not keep the rest shut
            logging.getLogger("app").error("%s cannot be converted: %s", release_id, refusal.code)
            continue
        blob_id = f"compiled_{release_id}"
        for position, start in enumerate(range(0, len(data), _CHUNK_BYTES)):
            chunk = {"position": position, "data": data[start : start + _CHUNK_BYTES]}
            connection.execute(
                metadata.tables["blob_chunks"].insert(), {"blob_id": blob_id, **chunk}
            )
        alike = (column == value for column, value in zip(releases.c[_FORM], form, strict=True))
        connection.execute(releases.update().where(*alike).values(compiled_blob_id=blob_id))
    for table in ("releases", "plans"):
        op.drop_column(table, "method")


def _compiled(
    connection: sa.Connection, metadata: sa.MetaData, workload_id: str, version: int, method: int
) -> bytes:
    def find(name: str, **keys: object) -> sa.RowMapping:
        return connection.execute(metadata.tables[name].select().filter_by(**keys)).mappings().one()

    workload = find("workloads", id=workload_id)
    dataset = find("datasets", id=workload["dataset_id"])
    first, columns = (
        find("dataset_columns", dataset_id=dataset["id"], version=number)["columns"]
        for number in (find("plans", id=workload["plan_id"])["columns_version"], version)
    )
    unit, has_periods = dataset["privacy_unit"], dataset["people"] is not None
    return legacy.frozen_workload(workload["queries"], first, columns, unit, has_periods, method)
