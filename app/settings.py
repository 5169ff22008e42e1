"""Everything an operator can set, each as an environment variable `QUIETCOUNT_<NAME>`."""

from typing import Annotated, Literal

from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="QUIETCOUNT_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    database_url: str = Field("sqlite:///quietcount.db", repr=False)
    database_connections: int = Field(10, ge=1)
    admin_key: SecretStr | None = None
    cors_origins: Annotated[tuple[str, ...], NoDecode] = ()
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    requests_per_minute: int = Field(3000, ge=1)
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
    shutdown_seconds: float = Field(20, ge=0)

    fit_cache_bytes: int = Field(4 << 30, ge=0)
    answer_cache_bytes: int = Field(1 << 30, ge=0)

    @field_validator("database_url")
    @classmethod
    def _name_the_driver(cls, url: str) -> str:
        scheme, _, rest = url.partition("://")
        if scheme in ("postgres", "postgresql", "postgresql+psycopg"):
            return f"postgresql+psycopg://{rest}"
        if scheme != "sqlite" or not rest.startswith("/"):
            raise ValueError("use sqlite:///FILE or postgresql://USER:PASSWORD@HOST/DATABASE")
        if rest in ("/", "/:memory:"):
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

    @field_validator("log_level", mode="before")
    @classmethod
    def _ignore_case(cls, level: object) -> object:
        return level.lower() if isinstance(level, str) else level
