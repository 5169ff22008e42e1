"""Forks the product's commands, with traps wrapped around each step of a release.

A step has the points "before STEP" and "after STEP". One that writes also has "committing STEP",
where all its statements have been sent but for the COMMIT.
"""

import gc
import importlib
import os
import subprocess
import sys
from contextvars import ContextVar
from types import SimpleNamespace

import sqlalchemy as sa

from app.cli import cli
from app.core import mechanism
from app.features.releases import answers, lifecycle
from app.features.releases.admission import Admission
from app.system.processes import child, pool
from app.worker import children
from app.worker.attempts import Attempts
from app.worker.fitting import Fitter
from app.worker.jobs import JobRunner
from tests.trust.forks import Fork, serve_forks
from tests.trust.traps import Traps

_step = ContextVar("step", default=None)


def main(address):
    for late in ("app.cli.processes", "app.worker.child", "app.core.privacy.sampler", "psycopg"):
        importlib.import_module(late)
    _plant(Admission, "attempt", "admission")
    _plant(answers, "render_page", "reading")
    _plant(Attempts, "_begin", lambda _, kind, *rest: f"counting a {kind} attempt")
    _plant(children.Children, "run", lambda _, kind, job_id: f"a {kind} attempt")
    _plant(Fitter, "obtain", "fitting")
    _plant(lifecycle, "pin_rows", "pinning")
    _plant(mechanism, "measure", "measuring")
    _plant(lifecycle, "store_measurement", lambda *given: f"storing stage {given[2] + 1}")
    _plant(mechanism, "estimate", "estimating")
    _plant(lifecycle, "store_estimate", "storing the estimate")
    JobRunner.run = _trapping_only_releases(JobRunner.run)
    sa.event.listen(sa.Engine, "commit", _reach_commit)

    def start_child(command, env, **_):
        fork = Fork(address, ["child", *command[-3:]], dict(env), log=2)
        fork.stdin, fork.stdout = fork.stdin.detach(), fork.stdout.detach()
        return fork

    pool.subprocess = SimpleNamespace(Popen=start_child, PIPE=subprocess.PIPE)
    gc.freeze()
    serve_forks(address, _run)


def _run(arguments):
    if arguments[0] == "child":
        child.main(*arguments[1:])
    else:
        cli(arguments)


def _trapping_only_releases(run):
    def run_job(runner, kind, job_id):
        aside = {} if kind == "release" else {"TRAPS": os.environ.pop("TRAPS", "")}
        try:
            return run(runner, kind, job_id)
        finally:
            os.environ.update(aside)

    return run_job


def _plant(owner, name, step):
    original = getattr(owner, name)

    def trapped(*given, **named):
        own = step(*given) if callable(step) else step
        _reach(f"before {own}")
        token = _step.set(own)
        try:
            result = original(*given, **named)
        finally:
            _step.reset(token)
        _reach(f"after {own}")
        return result

    setattr(owner, name, trapped)


def _reach_commit(_):
    if step := _step.get():
        _reach(f"committing {step}")


def _reach(point):
    if folder := os.environ.get("TRAPS"):
        Traps(folder).reach(point)


if __name__ == "__main__":
    main(sys.argv[1])
