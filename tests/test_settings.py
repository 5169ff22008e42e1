import pytest
from pydantic import ValidationError

from app.settings import Settings


@pytest.mark.parametrize("url", ["mysql://host/db", "sqlite://", "sqlite:///:memory:", "file.db"])
def test_a_database_that_cannot_keep_a_ledger_is_refused(url):
    with pytest.raises(ValidationError, match="database_url"):
        Settings(database_url=url)


def test_settings_are_read_as_people_write_them(monkeypatch):
    for name, text in {
        "DATABASE_URL": "postgres://user:secret@host/db",
        "ADMIN_KEY": "secret\n",
        "CORS_ORIGINS": '["https://a.example/", "http://b.example:3000"]',
        "LOG_LEVEL": "WARNING",
        "JOB_ATTEMPTS": "",
    }.items():
        monkeypatch.setenv(f"QUIETCOUNT_{name}", text)
    settings = Settings()
    assert settings.database_url == "postgresql+psycopg://user:secret@host/db"
    assert settings.admin_key.get_secret_value() == "secret"
    assert settings.cors_origins == ("https://a.example", "http://b.example:3000")
    assert (settings.log_level, settings.job_attempts) == ("warning", 5)
    assert "secret" not in repr(settings)
