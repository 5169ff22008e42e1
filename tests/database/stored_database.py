"""Makes the stored database of the present code: `python -m tests.database.stored_database NAME`.

Run it once for each release that changes a table or a stored format, and never remake an old
file: it stands for the databases that users of that version have. All its rows are made up.
"""

import gzip
import json
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from app.store.connection import Database
from app.store.migration import migrate
from tests.api_driver import started_api
from tests.database.recording import Recording
from tests.database.scenes import amounts, recurring, statements, strategies

FOLDER = Path(__file__).with_name("stored")
SCENES = [strategies, amounts, recurring, statements]


def populate(api):
    record = Recording(api)
    for scene in SCENES:
        scene.play(api, record)
    api.run_jobs(forecasts=True)
    return record.finish()


def main():
    stem = FOLDER / sys.argv[1]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "quietcount.db")
        with closing(Database(f"sqlite:///{path}")) as database:
            migrate(database)
        with started_api(f"sqlite:///{path}") as api:
            record = populate(api)
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("VACUUM")
        FOLDER.mkdir(exist_ok=True)
        for suffix, data in ((".db", path.read_bytes()), (".json", json.dumps(record).encode())):
            with Path(f"{stem}{suffix}.gz").open("xb") as file:
                file.write(gzip.compress(data))


if __name__ == "__main__":
    main()
