"""Large byte strings, stored in chunks so that no driver ever holds a second whole copy."""

import io

import sqlalchemy as sa
from sqlalchemy.orm import Mapped, Session, mapped_column

from app.store.records import Record, new_id

CHUNK_BYTES = 4 << 20


class ChunkRecord(Record):
    __tablename__ = "blob_chunks"

    blob_id: Mapped[str] = mapped_column(primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    data: Mapped[bytes]


SIZE_BYTES = sa.func.length(ChunkRecord.data)
"""Of one chunk. Neither database reads the chunk to tell."""


class BlobErased(LookupError):
    """The blob was erased after its id was read."""


def exists(session: Session, blob_id: str) -> bool:
    return bool(session.scalar(sa.select(sa.exists().where(ChunkRecord.blob_id == blob_id))))


def store(session: Session, data: bytes, blob_id: str | None = None) -> str:
    """Store `data`, which is not empty, and return its id."""
    blob_id = blob_id or new_id("blob")
    for position, start in enumerate(range(0, len(data), CHUNK_BYTES)):
        chunk = data[start : start + CHUNK_BYTES]
        session.execute(
            sa.insert(ChunkRecord), {"blob_id": blob_id, "position": position, "data": chunk}
        )
    return blob_id


def load(session: Session, blob_id: str) -> bytes:
    of_blob = ChunkRecord.blob_id == blob_id
    buffer = io.BytesIO()
    count = session.scalar(sa.select(sa.func.count()).where(of_blob))
    for position in range(count or 1):
        chunk = session.scalar(
            sa.select(ChunkRecord.data).where(of_blob, ChunkRecord.position == position)
        )
        if chunk is None:
            raise BlobErased(blob_id)
        buffer.write(chunk)
    return buffer.getvalue()


def erase(session: Session, blob_id: str | None) -> None:
    if blob_id is not None:
        session.execute(sa.delete(ChunkRecord).where(ChunkRecord.blob_id == blob_id))
