"""Everything an operator can set, each as an environment variable `QUIETCOUNT_<NAME>`."""

import re
from typing import Annotated, Any, Literal
from urllib.parse import unquote

import sqlalchemy as sa
from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

_URL_FORMS = "use sqlite:///FILE or postgresql://USER:PASSWORD@HOST:PORT/DATABASE"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="QUIETCOUNT_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    database_url: str = Field("sqlite:///quietcount.db", repr=False)
    database_connections: int = Field(10, ge=1)
    admin_key: SecretStr | None = None
    cors_origins: Annotated[tuple[str, ...], NoDecode] = ()
    path_prefix: str = ""
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    requests_per_minute: int = Field(3000, ge=1)
    link_requests_per_minute: int = Field(600, ge=1)
    max_queued_jobs: int = Field(200, ge=1)
    limit_admin_keys: bool = False
    max_json_bytes: int = Field(64 << 20, ge=1024)

    max_upload_bytes: int = Field(1 << 30, ge=1024)
    max_unpacked_bytes: int = Field(1 << 30, ge=1024)
    max_upload_rows: int = Field(50_000_000, ge=1)
    upload_memory_bytes: int = Field(4 << 30, ge=256 << 20)
    upload_timeout_seconds: float = Field(600, gt=0, le=86_400)
    upload_concurrency: int = Field(3, ge=1)

    worker_concurrency: int = Field(1, ge=1)
    job_timeout_seconds: float = Field(3600, gt=0)
    job_attempts: int = Field(5, ge=1, le=50)
    worker_lease_seconds: float = Field(12, ge=1)
    child_idle_seconds: float = Field(60, ge=1, le=1e9)
    shutdown_seconds: float = Field(20, ge=0)

    fit_cache_bytes: int = Field(4 << 30, ge=0)
    answer_cache_bytes: int = Field(1 << 30, ge=0)

    @field_validator("database_url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        scheme, _, rest = url.strip().partition("://")
        if scheme in ("postgres", "postgresql", "postgresql+psycopg"):
            return _postgres_url(f"postgresql+psycopg://{rest}")
        if scheme != "sqlite" or not rest.startswith("/"):
            raise ValueError(_URL_FORMS)
        parts, _ = _parse(url := f"sqlite://{rest}")
        name = (parts.database or "").removeprefix("file:")
        if name in ("", ":memory:") or parts.query.get("mode") == "memory":
            raise ValueError("name a file: a ledger in memory would forget what was spent")
        return url

    @field_validator("admin_key")
    @classmethod
    def _fit_in_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        if key is None:
            return None
        # A key read from a file often ends in a newline, which no client would send.
        text = key.get_secret_value().strip()
        if not (text and text.isascii() and text.isprintable()):
            raise ValueError("use printable ASCII characters")
        return SecretStr(text)

    @field_validator("cors_origins", mode="before")
    @classmethod
    def _split_on_commas(cls, origins: object) -> object:
        if not isinstance(origins, str):
            return origins
        # The stripping lets a JSON list through as well.
        return tuple(filter(None, (part.strip(' []"/') for part in origins.split(","))))

    @field_validator("path_prefix")
    @classmethod
    def _between_slashes(cls, prefix: str) -> str:
        if not (prefix := prefix.strip("/")):
            return ""
        if not all(re.fullmatch(r"[\w~-][\w.~-]*", part, re.ASCII) for part in prefix.split("/")):
            raise ValueError("use a path of letters, digits and - _ . ~ such as /qc")
        # Nothing would tell whether a proxy had stripped such a prefix.
        if prefix.split("/")[0] in (
            "v1",
            "console",
            "docs",
            "healthz",
            "readyz",
            "metrics",
            "shared",
        ):
            raise ValueError("start with a word that none of the service's own paths starts with")
        return f"/{prefix}"

    @field_validator("log_level", mode="before")
    @classmethod
    def _ignore_case(cls, level: object) -> object:
        return level.lower() if isinstance(level, str) else level


def _parse(url: str) -> tuple[sa.URL, dict[str, Any]]:
    """The URL's parts and the driver's options. No error quotes a part: it could be a password."""
    try:
        parts = sa.make_url(url)
        options = dict(parts.get_dialect()().create_connect_args(parts)[1])
    except (ValueError, TypeError, sa.exc.ArgumentError):
        raise ValueError(f"its port or an option cannot be read: {_URL_FORMS}") from None
    if "\0" in unquote(url):
        raise ValueError("remove the null character")
    return parts, options


def _postgres_url(url: str) -> str:
    from psycopg import ProgrammingError, conninfo  # slow to import

    parts, options = _parse(url)
    if "@" in f"{parts.host}{parts.database}" and url.count("@") > 1:
        raise ValueError("write an @ in the password as %40")
    if parts.port is not None and not 0 < parts.port < 1 << 16:
        raise ValueError("use a port from 1 to 65535")
    if not options.get("dbname"):
        raise ValueError(f"name the database: {_URL_FORMS}")
    try:
        # psycopg's own arguments are refused too: `autocommit` would undo every transaction.
        conninfo.make_conninfo(**{name: str(options.get(name)) for name in parts.query})
    except ProgrammingError:
        raise ValueError("an option after the ? is not one of PostgreSQL's") from None
    if "dbname" not in parts.query:
        return url
    # DBOS reads the name from the path alone, and creates a database that it does not find.
    parts = parts.set(database=options["dbname"]).difference_update_query(["dbname"])
    return parts.render_as_string(hide_password=False)
