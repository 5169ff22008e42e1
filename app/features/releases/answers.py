"""Reading a ready release. All of this is post-processing, and free."""

import hashlib
from asyncio import Lock
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from importlib.metadata import version

from anyio import to_thread
from pydantic_core import to_json

from app.core import mechanism
from app.core.answers.basis import Combination
from app.core.answers.other_errors import Rounding
from app.core.answers.pages import KEPT_BYTES, Part
from app.core.cache import ENTRY_BYTES
from app.core.estimate.estimators import RULES
from app.features.releases import service as releases
from app.features.releases.schemas import AnswerChoice, AnswerWindow, FollowUpRequest, Release
from app.features.workloads import evidence
from app.store import blobs
from app.store.tables.releases import ReleaseRecord
from app.web.caller import Caller
from app.web.errors import Conflict
from app.web.service import RunKey, Service

_VERSION = version("quietcount")
_MAX_CACHED_PAGE_BYTES = 4 << 20
# What a loaded release and a rendered answer take beyond their bytes.
_OVERHEAD_BYTES = KEPT_BYTES + (4 << 20)
_ANSWER_OVERHEAD_BYTES = 56
# The most that the event loop puts together itself, in about the time of a hop to a thread.
_COPIED_ANSWERS = 2000
_COPIED_SECTIONS = 50


def open_ready(service: Service, caller: Caller, release_id: str) -> Release:
    release = releases.read(service, caller, release_id)
    if release.status == "failed":
        raise Conflict(f"This release failed. {release.error}", code="release_failed")
    if release.status != "ready":
        raise Conflict(
            f"This release is still {release.status}. Wait for it with "
            f"GET /v1/releases/{release.id}?wait=60.",
            code="not_ready",
        )
    return release


def etag(release_id: str, choice: AnswerChoice) -> str:
    """Made from what was asked, and never from the answers or the rows."""
    asked = f"{_VERSION} {release_id} {type(choice).__name__} {choice.model_dump_json()}"
    return f'"{hashlib.sha256(asked.encode()).hexdigest()[:32]}"'


def load(service: Service, release_id: str) -> mechanism.Answers:
    """The answers of a release that `open_ready` has passed."""

    def from_storage() -> tuple[mechanism.Answers, int]:
        workload, estimate, size_bytes = stored_estimate(service, release_id)
        found = mechanism.Answers(workload, estimate, _roundings(service, release_id, workload))
        return found, size_bytes + _OVERHEAD_BYTES

    return service.answers.load(release_id, from_storage)


def _roundings(
    service: Service, release_id: str, workload: mechanism.Workload
) -> frozenset[Rounding]:
    with service.database.read() as session:
        release = session.get_one(ReleaseRecord, release_id)
    measured = [release_id] * bool(release.mu_squared) + (release.reused or [])
    return evidence.load(service, measured, workload.columns, RULES["auto"]).roundings


def stored_estimate(
    service: Service, release_id: str
) -> tuple[mechanism.Workload, mechanism.Estimate | Combination, int]:
    """A ready release's workload and estimate, and the size of that in bytes."""
    with service.database.read() as session:
        release = session.get_one(ReleaseRecord, release_id)
        data = blobs.load(session, release.estimate_blob_id or "")
    estimate = (Combination if release.reused else mechanism.Estimate).from_bytes(data)
    size_bytes = len(data)
    del data
    return service.workloads.of(release), estimate, size_bytes


def render_page(service: Service, release_id: str, window: AnswerWindow, notes: list[str]) -> bytes:
    answers = load(service, release_id)
    parts = answers.parts(window.query, window.offset, window.limit)
    items = _as_json(service, release_id, answers, parts, window.confidence)
    return _page_of(answers.total(window.query), items, notes)


async def read_page(
    service: Service, release_id: str, window: AnswerWindow, notes: list[str]
) -> bytes:
    """`render_page`, on a thread only if there is something to compute."""
    asked = service, release_id, window, notes
    if isinstance(found := _page_in_memory(*asked), bytes):
        return found
    # Of those who lack the same run one renders it, and the others wait without taking a thread.
    async with service.run_turns.setdefault(found, Lock()) if found else nullcontext():
        if found and service.runs.get(found) and isinstance(kept := _page_in_memory(*asked), bytes):
            return kept
        return await to_thread.run_sync(render_page, *asked)


def _page_in_memory(
    service: Service, release_id: str, window: AnswerWindow, notes: list[str]
) -> bytes | RunKey | None:
    """A short page from what is kept, or a run that it lacks. It never waits or computes."""
    if (answers := service.answers.get(release_id)) is None:
        return None
    items: list[bytes] = []
    for count, part in enumerate(answers.parts(window.query, window.offset, window.limit)):
        is_short = len(items) + len(part.positions) <= _COPIED_ANSWERS and count < _COPIED_SECTIONS
        if not (is_short and answers.is_cut(part.section)):
            return None
        for whole, wanted in answers.runs_under(part):
            key = _run_key(release_id, whole, window.confidence)
            if (run := service.runs.get(key)) is None:
                return key
            items += run[wanted]
    return _page_of(answers.total(window.query), items, notes)


def _as_json(
    service: Service,
    release_id: str,
    answers: mechanism.Answers,
    parts: Iterable[Part],
    confidence: float,
) -> list[bytes]:
    """Each answer of a page. Its runs are rendered whole and kept, for the pages around it."""

    def rendered(whole: Part) -> tuple[list[bytes], int]:
        run = answers.run(whole, confidence).json()
        return run, sum(map(len, run)) + _ANSWER_OVERHEAD_BYTES * len(run) + ENTRY_BYTES

    items: list[bytes] = []
    for part in parts:
        for whole, wanted in answers.runs_under(part):
            key = _run_key(release_id, whole, confidence)
            items += service.runs.load(key, partial(rendered, whole))[wanted]
    return items


def _run_key(release_id: str, whole: Part, confidence: float) -> RunKey:
    return release_id, whole.query, whole.section_index + whole.positions.start, confidence


def keep_page(service: Service, key: str, page: bytes) -> bytes:
    if len(page) <= _MAX_CACHED_PAGE_BYTES:
        service.pages.put(key, page, len(page) + ENTRY_BYTES)
    return page


def render_follow_up(
    service: Service, caller: Caller, release_id: str, body: FollowUpRequest, window: AnswerWindow
) -> bytes:
    notes = open_ready(service, caller, release_id).notes
    return render(load(service, release_id).follow_up(body.queries), window, notes)


def render(
    answers: mechanism.Answers, window: AnswerWindow, notes: list[str], **more: object
) -> bytes:
    runs = answers.runs(window.query, window.offset, window.limit, window.confidence)
    items = [item for run in runs for item in run.json()]
    return _page_of(answers.total(window.query), items, notes, **more)


def _page_of(total: int, items: list[bytes], notes: list[str], **more: object) -> bytes:
    rest = ({"notes": notes} if notes else {}) | more
    end = b"," + to_json(rest)[1:] if rest else b"}"
    return b"".join((b'{"total":%d,"items":[' % total, b",".join(items), b"]", end))
