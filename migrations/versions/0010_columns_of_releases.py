"""Keep with each release the names of the columns that it measures."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.add_column("releases", sa.Column("column_names", sa.JSON(none_as_null=True), nullable=True))
