"""What the service's logs say was spent, read from whatever a log collector made of them."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, field
from datetime import datetime
from fractions import Fraction
from typing import TypeAlias
from urllib.parse import unquote

from app.core.privacy.accounting import Cost
from app.features.ledger import journal

Fields: TypeAlias = dict[str, str]
Stages: TypeAlias = tuple[tuple[str, Fraction], ...]
"""The id and μ² of each measurement in one run of a release."""

_STRING = r'"(?:[^"\\]|\\.)*+"'
# A number counts only if something follows it, since 0.2 may be what is left of 0.25.
_MEMBER = re.compile(r'"(\w+)"\s*:\s*(?:"([^"\\]*)"|(\d[\d.eE+-]*)(?=\s*[,}]))')
# Docker's json-file driver and `journalctl -o json` keep our line as a string in theirs.
_ENVELOPE = re.compile(rf'"(?:log|MESSAGE)"\s*:\s*({_STRING})')
_SPENDS = (journal.ADMITTED, journal.MEASURED, journal.WRITTEN_OFF)
_SIGN_OF_SPENDING = re.compile("|".join((*_SPENDS, r'mu_squared\\?"')))
_AMOUNTS = ("mu_squared", "epsilon", "delta")


@dataclass
class LoggedSpend:
    """A release or a write-off, as all of its lines together describe it."""

    id: str
    dataset_id: str
    share: float
    # It comes before the share in a line, so no cut loses it and leaves the share.
    period: str
    logged_at: str
    # A line of version 0.1.0 has no more than the share, and a cut one may not.
    cost: Cost | None = None
    key_id: str | None = None
    runs: dict[Stages, datetime] = field(default_factory=dict)


@dataclass(frozen=True)
class DamagedLine:
    place: str
    fields: Fields


class LoggedHistory:
    """Lines may come in any order, and any number of times."""

    def __init__(self) -> None:
        self.releases: dict[str, LoggedSpend] = {}
        self.write_offs: dict[str, LoggedSpend] = {}
        self.first_finished: dict[str, datetime] = {}
        self._first_voided: dict[str, datetime] = {}
        self._damaged: list[DamagedLine] = []
        self._whole: list[Fields] = []
        self._request_of: dict[str, str] = {}
        self._keys_of_request: defaultdict[str, set[str]] = defaultdict(set)

    def read(self, name: str, lines: Iterable[str]) -> int:
        """Takes in one file, and returns how many of the service's lines it had."""
        count = 0
        for number, line in enumerate(lines, start=1):
            for text in _objects(line):
                fields = {key: string or digits for key, string, digits in _MEMBER.findall(text)}
                count += "logger" in fields and "message" in fields
                try:
                    self._take(fields, text)
                except (KeyError, ValueError, ZeroDivisionError):
                    if _SIGN_OF_SPENDING.search(text):
                        self._damaged.append(DamagedLine(f"{name}:{number}", fields))
        return count

    def key_of(self, spend: LoggedSpend) -> str | None:
        """Version 0.1.0 logged the key only in the request's line, whose id a client may reuse."""
        if spend.key_id is not None or spend.id not in self._request_of:
            return spend.key_id
        keys = self._keys_of_request[self._request_of[spend.id]]
        return next(iter(keys)) if len(keys) == 1 else None

    def was_refunded(self, release_id: str) -> bool:
        """Not if it was also measured, or its job had ended earlier, before some restore."""
        voided, spend = self._first_voided.get(release_id), self.releases.get(release_id)
        if voided is None or (spend and spend.runs):
            return False
        return voided <= self.first_finished.get(release_id, voided)

    def ran_unlogged(self, release_id: str) -> bool:
        """Whether its job first ended with no line of a measurement or a refund, as in 0.1.0."""
        finished, spend = self.first_finished.get(release_id), self.releases.get(release_id)
        if finished is None or self.was_refunded(release_id):
            return False
        return spend is None or all(time > finished for time in spend.runs.values())

    def damaged(self) -> list[DamagedLine]:
        """The lines about spending that say too little, and of which there is no better copy."""
        return [
            line
            for line in self._damaged
            if not (
                line.fields.keys() & {"time", "release_id", "write_off_id"}
                and any(line.fields.items() <= whole.items() for whole in self._whole)
            )
        ]

    def _take(self, fields: Fields, text: str) -> None:
        message = fields["message"]
        if message in _SPENDS:
            self._take_spending(fields)
        elif message == journal.VOIDED:
            _keep_first(self._first_voided, fields["release_id"], _time(fields))
        elif message == "job attempt" and fields["kind"] == "release":
            if fields["outcome"] == "done":
                _keep_first(self.first_finished, fields["job_id"], _time(fields))
        elif message == "request" and fields["method"] == "POST":
            if fields["route"].endswith("/releases"):
                self._keys_of_request[fields["request_id"]].add(fields["key_id"])
        elif _SIGN_OF_SPENDING.search(text):
            raise ValueError("two lines were run together")

    def _take_spending(self, fields: Fields) -> None:
        is_write_off = fields["message"] == journal.WRITTEN_OFF
        spend_id = fields["write_off_id" if is_write_off else "release_id"]
        share = float(fields["share"])
        exact = [Fraction(fields[name]) for name in _AMOUNTS if name in fields]
        stages = _stages(fields) if fields["message"] == journal.MEASURED else ()
        amounts = [*exact, *(mu_squared for _, mu_squared in stages)]
        if not 0 < share <= 1 or min(amounts, default=0) < 0:
            raise ValueError("no such amount can have been spent")
        period, logged_at = unquote(fields.get("period", "")), fields.get("time", "")
        spends = self.write_offs if is_write_off else self.releases
        spend = spends.setdefault(
            spend_id, LoggedSpend(spend_id, fields["dataset_id"], share, period, logged_at)
        )
        spend.logged_at = min(spend.logged_at, logged_at)
        spend.key_id = fields.get("key_id", spend.key_id)
        # Honest lines agree. Where they do not, no line may lower what another says was spent.
        spend.share = max(spend.share, share)
        if len(exact) == len(_AMOUNTS):
            spend.cost = Cost(*map(max, exact, astuple(spend.cost or Cost())))
        if stages:
            spend.runs[stages] = _time(fields)
        if "request_id" in fields:
            self._request_of[spend_id] = fields["request_id"]
        self._whole.append(fields)


def _objects(line: str) -> Iterator[str]:
    """The pieces of a line that may each be one of ours. Ours hold no object within them."""
    if envelope := _ENVELOPE.search(line):
        try:
            line = json.loads(envelope[1])
        except ValueError:
            line = envelope[1]
    yield from re.split(r'\{(?=\s*")', line)


def _keep_first(times: dict[str, datetime], name: str, time: datetime) -> None:
    times[name] = min(time, times.get(name, time))


def _stages(fields: Fields) -> Stages:
    pairs = (stage.split("=") for stage in fields["measurements"].split(" "))
    return tuple((blob_id, Fraction(mu_squared)) for blob_id, mu_squared in pairs)


def _time(fields: Fields) -> datetime:
    return datetime.fromisoformat(fields["time"]).astimezone()
