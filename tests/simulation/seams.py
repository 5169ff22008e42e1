"""All that the simulation replaces inside the service, so that a seed repeats and runs quickly."""

import os
import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

import tests.api_driver  # noqa: F401 (it imports the modules that hold the names replaced below)
from app.core.privacy import deadline, measure, sampler
from app.features.uploads import readers
from app.ingest import people
from app.system import logs

_ON_ROWS = ("app.core.privacy.", people.__name__)
"""The modules that draw random bytes which an answer depends on."""


class Chance:
    """The service's randomness: its noise, its rounding and its choice of a person's rows."""

    def start(self, seed):
        self._random = np.random.default_rng(seed)

    def gaussian(self, sigma):
        def add_noise(values):
            return values + np.rint(self._random.normal(0, sigma, len(values))).astype(np.int64)

        return add_noise

    def token_bytes(self, count):
        return self._random.bytes(count)


@contextmanager
def seeded_service():
    chance = Chance()
    stand_ins = {
        sampler.gaussian: chance.gaussian,
        logs.always: lambda *_: None,  # the ledger's journal would bury the report
        measure.noise_threads: lambda draws: 1,  # several would draw in no fixed order
        deadline.allowed_seconds: lambda *_, **__: 0.001,
        # A child process would choose a person's rows beyond the seed's reach.
        readers.read_apart: lambda work, chunks, *_, **__: work(b"".join(chunks)),
    }
    sources = {
        "os": SimpleNamespace(**vars(os) | {"urandom": chance.token_bytes}),
        "secrets": SimpleNamespace(token_bytes=chance.token_bytes),
    }
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            for original, stand_in in stand_ins.items():
                if name.startswith("app.") and vars(module).get(original.__name__) is original:
                    stack.enter_context(patch.object(module, original.__name__, stand_in))
            for source in sources.keys() & vars(module) if name.startswith(_ON_ROWS) else ():
                stack.enter_context(patch.object(module, source, sources[source]))
        stack.enter_context(patch.object(deadline.Deadline, "__exit__", lambda *_: None))
        yield chance
