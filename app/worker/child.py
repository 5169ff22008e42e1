"""The process that does the maths.

It is sent its settings and then jobs, each as a kind and an id, and answers each with one word. It
reads and writes the database itself, so neither rows nor large arrays pass through its parent.
"""

import logging

from sqlalchemy import orm

from app.settings import Settings
from app.store.backend import Backend
from app.store.connection import is_outage
from app.system import logs, memory
from app.system.processes.child import Parent
from app.worker.jobs import JobRunner
from app.worker.release_job import OutOfTime

_log = logging.getLogger(__name__)


def serve(parent: Parent) -> None:
    memory.fix_thresholds()  # or the pace of later jobs would tell how large a table was
    settings_json, _ = parent.receive()
    settings = Settings.model_validate_json(settings_json)
    logs.configure(settings.log_level)
    runner = JobRunner(Backend(settings))
    orm.configure_mappers()  # or the first job would wait for it
    parent.reply("warm")
    while True:
        (kind, job_id), _ = parent.receive()
        try:
            runner.run(kind, job_id)
            outcome = "done"
        except OutOfTime:
            outcome = "timed_out"
        except Exception as error:
            _log.exception("job raised", extra=logs.fields(kind=kind, job_id=job_id))
            outcome = "outage" if is_outage(error) else "crashed"
        parent.reply(outcome)
