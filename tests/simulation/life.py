"""One dataset's life: what was done to it, how to reach the service, and what went wrong."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from random import Random

from tests.api_driver import User
from tests.simulation.truth import Source


@dataclass(eq=False)
class Upload:
    """With `is_sampled`, rows were dropped at random, so the model cannot know which are left."""

    number: int
    period: str | None
    file: object
    is_sampled: bool
    is_erased: bool = False
    releases: list = field(default_factory=list)


@dataclass(eq=False)
class Workload:
    id: str
    name: str
    questions: list
    columns: tuple
    link: str | None = None
    releases: list = field(default_factory=list)


@dataclass(eq=False)
class Release:
    """`errors` has each answer's `std_error`, and `answers` the first reply that gave them."""

    details: dict
    workload: Workload
    upload: Upload
    columns: tuple
    margins: dict
    errors: dict = field(default_factory=dict)
    answers: dict = field(default_factory=dict)

    @property
    def id(self):
        return self.details["id"]

    @property
    def source(self):
        return Source(self.upload, self.columns)


@dataclass
class Outcome:
    """`failures` has a reproduction for each kind. `tallies` has [times broken, times tried].

    `figures` counts those that were checked, and `digest` is a checksum of them.
    """

    seed: int
    failures: dict = field(default_factory=dict)
    tallies: dict = field(default_factory=dict)
    figures: int = 0
    digest: int = 0
    seconds: float = 0.0
    story: str = ""


class Stopped(Exception):
    """A request failed, and has been reported."""


class Life:
    def __init__(self, seed, server):
        self.random, self.server, self.outcome = Random(seed), server, Outcome(seed)
        self.is_quiet = seed % 2 == 0
        self.uploads, self.workloads, self.releases = [], [], []
        self.spent = defaultdict(float)
        self._steps, self._request = [], ""
        self.key = server.api.new_user("curator").key  # owners share no cached fits

    @property
    def api(self):
        return self.server.api

    @property
    def periods(self):
        """In the order of their first upload. Without periods, the only one is None."""
        return list(dict.fromkeys(each.period for each in self.uploads))

    def newest_upload(self, period, *, released=False):
        found = (each for each in reversed(self.uploads) if each.period == period)
        return next((each for each in found if each.releases or not released), None)

    def send(self, method, path, body=None, *, refusals=(), content=None, **params):
        """The reply, or None if it is one of `refusals`. Any other problem is a failure."""
        params = {name: value for name, value in params.items() if value is not None}
        self.asking(f"{method} {path} {params or ''} {json.dumps(body) if body else ''}")
        curator = User(self.api.client, self.key)
        reply = curator.request(method, path, body, params=params, content=content)
        return reply if self.accepts(reply, refusals) else None

    def accepts(self, reply, refusals):
        if reply.is_success:
            return True
        problem = reply.json()
        if reply.status_code < 500 and problem["code"] in refusals:
            return False
        parts = reply.request.url.path.split("/")[2:]
        route = "/".join(each for each in parts if "_" not in each)
        self.fail(f"{reply.status_code} {problem['code']} from {route}", problem["detail"])
        raise Stopped

    def asking(self, request):
        self._request = request

    def note(self, step, period=None):
        """Keep a step for the reproduction. It is shown only if its period matters."""
        self._steps.append((period, step))

    def fail(self, kind, detail, periods=None):
        if kind not in self.outcome.failures:
            matter = {None, *(self.periods if periods is None else periods)}
            steps = [step for period, step in self._steps if period in matter]
            if len(steps) > 24:
                steps[12:-12] = [f"and {len(steps) - 24} more steps"]
            self.outcome.failures[kind] = [*steps, f"request: {self._request}", detail]

    def tally(self, claim, is_broken):
        counts = self.outcome.tallies.setdefault(claim, [0, 0])
        counts[0] += is_broken
        counts[1] += 1
