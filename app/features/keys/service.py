import hashlib
import secrets

import sqlalchemy as sa
from sqlalchemy.orm import Session

from app.features.keys.schemas import IssuedKey, Key, KeyPage
from app.store.connection import Database, lock_setup
from app.store.records import find, new_id, now
from app.store.tables.keys import KeyRecord, Role
from app.web.access_cache import announce_loss_of_access
from app.web.caller import Caller
from app.web.errors import Conflict, NotFound, Unauthorized
from app.web.schemas import Paging

_LIVE = KeyRecord.revoked_at.is_(None)


def digest(key: str) -> str:
    """A plain hash is enough, since the keys that we make hold 256 random bits."""
    return hashlib.sha256(key.encode()).hexdigest()


def identify(database: Database, key_digest: str) -> Caller:
    with database.read() as session:
        key = session.scalar(sa.select(KeyRecord).where(KeyRecord.digest == key_digest, _LIVE))
        if key is None:
            raise _unknown_key()
        return Caller(key.id, key.role)


def require_live(session: Session, caller: Caller) -> None:
    """For a request that may have waited a long time since it was admitted."""
    if session.get_one(KeyRecord, caller.id).revoked_at is not None:
        raise _unknown_key()


def issue(session: Session, name: str, role: Role, secret: str | None = None) -> IssuedKey:
    secret = secret or f"qc_{secrets.token_hex(32)}"
    key = KeyRecord(id=new_id("key"), name=name, role=role, digest=digest(secret))
    session.add(key)
    session.flush()
    return IssuedKey(id=key.id, name=name, role=role, created_at=key.created_at, key=secret)


def ensure_admin(database: Database, configured: str | None) -> str | None:
    """Make sure that someone can sign in. Returns a key if one had to be made, to be shown once.

    A configured key that was revoked stays revoked.
    """
    with database.write() as session:
        lock_setup(session)
        if configured is None:
            return None if _count_admins(session) else issue(session, "admin", "admin").key
        if not session.scalar(sa.select(sa.exists().where(KeyRecord.digest == digest(configured)))):
            issue(session, "admin", "admin", configured)
        return None


def load(session: Session, key_id: str) -> KeyRecord:
    key = find(session, KeyRecord, key_id)
    if key is None or key.revoked_at is not None:
        raise NotFound("key")
    return key


def list_live(session: Session, paging: Paging) -> KeyPage:
    live = sa.select(KeyRecord).where(_LIVE)
    total, keys = paging.read(session, live, KeyRecord.created_at, KeyRecord.id)
    return KeyPage(total=total, items=[Key.model_validate(key) for key in keys])


def rename(session: Session, key_id: str, name: str) -> Key:
    key = load(session, key_id)
    key.name = name
    return Key.model_validate(key)


def revoke(session: Session, key_id: str) -> None:
    lock_setup(session)  # or two admins could revoke each other at once
    key = load(session, key_id)
    if key.role == "admin" and _count_admins(session) == 1:
        raise Conflict("This is the last admin key. Make another first.", code="last_admin")
    key.revoked_at = now()
    announce_loss_of_access(session)


def _count_admins(session: Session) -> int:
    return session.scalar(sa.select(sa.func.count()).where(KeyRecord.role == "admin", _LIVE)) or 0


def _unknown_key() -> Unauthorized:
    return Unauthorized("This API key is unknown or has been revoked. Ask an admin for a new one.")
