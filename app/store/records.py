"""What the tables of every feature share: a base class, column types and ids."""

import json
import re
import secrets
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any, ClassVar, TypeVar

import sqlalchemy as sa
from pydantic import TypeAdapter
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from app.core.privacy.accounting import Cost

_ID = re.compile(r"[a-z]+_[0-9a-f]{24}")


def new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(12)}"


def now() -> datetime:
    return datetime.now(UTC)


class _Rational(sa.TypeDecorator[Fraction]):
    """An exact amount, as text such as `1/10`."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: Fraction | None, dialect: sa.Dialect) -> str | None:
        return None if value is None else str(value)

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> Fraction | None:
        return None if value is None else Fraction(value)


class _Moment(sa.TypeDecorator[datetime]):
    """A time in UTC. SQLite forgets the zone, and PostgreSQL answers in the server's."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        if value is None:
            return None
        return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


class JsonText(sa.TypeDecorator[Any]):
    """An immutable value of one type. Equal values have equal text, so SQL can compare them."""

    impl = sa.Text
    cache_ok = True

    def __init__(self, adapter: TypeAdapter[Any]):
        super().__init__()
        self.adapter = adapter

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> str:
        fields = self.adapter.dump_python(value, mode="json", exclude_none=True)
        return json.dumps(fields, sort_keys=True)

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> Any:
        return self.adapter.validate_json(value)


class Record(DeclarativeBase):
    metadata = sa.MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
            "ck": "ck_%(table_name)s_%(constraint_name)s",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {
        str: sa.Text,
        int: sa.BigInteger,
        float: sa.Double,
        Fraction: _Rational,
        datetime: _Moment,
        dict[str, Any]: sa.JSON(none_as_null=True),
        list[Any]: sa.JSON,
    }


class Costed:
    """The columns of a record that holds a `Cost`."""

    mu_squared: Mapped[Fraction] = mapped_column()
    epsilon: Mapped[Fraction] = mapped_column()
    delta: Mapped[Fraction] = mapped_column()

    @property
    def cost(self) -> Cost:
        return Cost(self.mu_squared, self.epsilon, self.delta)

    @cost.setter
    def cost(self, cost: Cost) -> None:
        self.mu_squared, self.epsilon, self.delta = cost.mu_squared, cost.epsilon, cost.delta


R = TypeVar("R", bound=Record)


def find(session: Session, table: type[R], record_id: str, *, lock: bool = False) -> R | None:
    """The record with an id that a client sent, freshly read and locked if `lock` is set.

    Whoever locks several records takes the dataset first.
    """
    if not _ID.fullmatch(record_id):
        return None
    if not lock:
        return session.get(table, record_id)
    session.flush()
    # FOR NO KEY UPDATE, so that inserting a record that refers to this one need not wait.
    return session.get(
        table, record_id, with_for_update={"key_share": True}, populate_existing=True
    )
