"""What one API process holds for as long as it runs."""

from asyncio import Lock
from collections.abc import Hashable
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

from app.core.answers import AnswerTable
from app.core.cache import SizedCache
from app.core.mechanism import Answers
from app.settings import Settings
from app.store.backend import Backend
from app.store.waiting import JobWatcher
from app.web.access_cache import AccessCache
from app.web.rate_limit import FOR_LINKS, RateLimiter

_PAGE_CACHE_BYTES = 64 << 20

RunKey: TypeAlias = tuple[str, str, int, float]
"""A release, a query, the index at which a run of its answers begins, and their confidence."""


class Service(Backend):
    def __init__(self, settings: Settings):
        super().__init__(settings)
        self.watcher = JobWatcher(self.database)
        self.access = AccessCache(self.database)
        self.rate_limiter = RateLimiter(settings.requests_per_minute)
        self.link_limiter = RateLimiter(settings.link_requests_per_minute, advice=FOR_LINKS)
        self.run_turns: WeakValueDictionary[RunKey, Lock] = WeakValueDictionary()
        # A ready release never changes, so none of these is ever stale.
        for_runs = settings.answer_cache_bytes // 16
        self.answers: SizedCache[str, Answers] = SizedCache(settings.answer_cache_bytes - for_runs)
        self.runs: SizedCache[RunKey, list[bytes]] = SizedCache(for_runs)
        self.steps: SizedCache[Hashable, list[AnswerTable]] = SizedCache(_PAGE_CACHE_BYTES)
        self.known: SizedCache[Hashable, Any] = SizedCache(settings.answer_cache_bytes // 2)
        self.synthetic: SizedCache[str, Any] = SizedCache(settings.answer_cache_bytes // 2)
        self.pages: SizedCache[str, bytes] = SizedCache(_PAGE_CACHE_BYTES)

    def close(self) -> None:
        self.access.close()
        super().close()
