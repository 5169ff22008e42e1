from datetime import datetime
from typing import Literal, TypeAlias

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, mapped_column

from app.database.records import Costed, Record, now

EntryKind: TypeAlias = Literal["reserve", "charge", "void"]


class EntryRecord(Costed, Record):
    """Append-only: triggers refuse to change or delete one."""

    __tablename__ = "ledger_entries"
    __table_args__ = (
        # A release is reserved once, and then either charged or voided, once.
        sa.UniqueConstraint("release_id", "settles"),
        sa.CheckConstraint(
            "(kind = 'reserve' AND NOT settles) OR (kind IN ('charge', 'void') AND settles)",
            name="kind",
        ),
    )

    dataset_id: Mapped[str] = mapped_column(sa.ForeignKey("datasets.id"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[EntryKind] = mapped_column(sa.Text)
    settles: Mapped[bool]
    release_id: Mapped[str] = mapped_column(sa.ForeignKey("releases.id"))
    key_id: Mapped[str] = mapped_column(sa.ForeignKey("keys.id"))
    created_at: Mapped[datetime] = mapped_column(default=now)


class BalanceRecord(Costed, Record):
    """What one key has reserved on one dataset, less what was voided."""

    __tablename__ = "balances"

    dataset_id: Mapped[str] = mapped_column(sa.ForeignKey("datasets.id"), primary_key=True)
    key_id: Mapped[str] = mapped_column(sa.ForeignKey("keys.id"), primary_key=True)
