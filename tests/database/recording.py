"""The replies that must last. They are read at the end, from the database as it is stored."""

from contextlib import suppress
from unittest import mock

from app.core import mechanism
from tests.api_driver import ok

MOST_WHOLE_ANSWERS = 2_000


class Cut(Exception):
    pass


class Recording:
    def __init__(self, api):
        self._api = api
        self._paths, self._questions, self._unfinished = [], [], []

    def get(self, *paths):
        self._paths += paths

    def ask(self, path, body):
        self._questions.append((path, body))

    def dataset(self, dataset_id):
        parts = ("", "/budget", "/ledger", "/grants")
        self.get(*(f"/v1/datasets/{dataset_id}{part}" for part in parts))

    def workload(self, workload_id):
        self.get(f"/v1/workloads/{workload_id}", f"/v1/workloads/{workload_id}/plans")

    def release(self, release_id, follow_ups=None):
        """All the answers of a small one, and both ends of a large one."""
        path, count = f"/v1/releases/{release_id}", self._api.release(release_id)["query_count"]
        windows = [f"limit={MOST_WHOLE_ANSWERS}"]
        if count > MOST_WHOLE_ANSWERS:
            windows = ["limit=60", f"offset={count - 60}"]
        self.get(path, *(f"{path}/answers?{window}" for window in windows))
        self.get(f"{path}/answers.csv?limit=100")
        if follow_ups:
            self.ask(f"{path}/queries", {"queries": follow_ups})

    def feeds(self, workload_id):
        """Its latest answers and its history, by key and by a link's token."""
        path = f"/v1/workloads/{workload_id}"
        token = ok(self._api.post(f"{path}/links", {"name": "for the board"}))["token"]
        self.get(f"{path}/links", f"{path}/releases/latest")
        for answers, history in (
            (f"{path}/releases/latest/answers", f"{path}/history"),
            (f"/shared/{token}/answers", f"/shared/{token}/history"),
        ):
            self.get(answers, f"{answers}.csv", f"{history}?limit=100000", f"{history}.csv")

    def leave_queued(self, workload_id, **spending):
        """A release that no worker has begun."""
        self._unfinished.append((workload_id, spending, False))

    def leave_measured(self, workload_id, **spending):
        """A release whose worker stopped after its first stage."""
        self._unfinished.append((workload_id, spending, True))

    def finish(self):
        api = self._api
        unfinished = [self._leave(*each) for each in self._unfinished]
        replies, files = {}, {}
        for path in self._paths:
            if ".csv" in path:
                files[path] = api.get(path).raise_for_status().text
            else:
                replies[path] = ok(api.get(path))
        questions = [(path, body, ok(api.post(path, body))) for path, body in self._questions]
        assert not any(api.release(each)["finished_at"] for each in unfinished)
        return {
            "replies": replies,
            "questions": questions,
            "files": files,
            "unfinished": unfinished,
        }

    def _leave(self, workload_id, spending, is_measured):
        def first_stage_only(workload, fit, terms, stored, real=mechanism.next_stage):
            if stored:
                raise Cut
            return real(workload, fit, terms, stored)

        release_id = ok(self._api.ask_release(workload_id, **spending), 202)["id"]
        if is_measured:
            with mock.patch.object(mechanism, "next_stage", first_stage_only), suppress(Cut):
                self._api.run_job("release", release_id)
        return release_id
