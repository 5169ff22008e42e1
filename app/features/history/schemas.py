from datetime import datetime

from pydantic import Field

from app.features.releases.schemas import AnswerReply, AnswerWindow, CsvWindow, Notes
from app.web.schemas import Page, Request


class _Steps(Request):
    last: int | None = Field(
        None, ge=1, le=10**6, description="Only this many of the newest periods or releases."
    )


class HistoryWindow(AnswerWindow, _Steps):
    pass


class HistoryCsvWindow(CsvWindow, _Steps):
    pass


class HistoryAnswer(AnswerReply):
    period: str | None = Field(description="Null for a dataset without periods.")
    release_id: str
    released_at: datetime
    change: float | None = Field(
        description="`value` less that of the step before. Null if either is null or absent."
    )
    change_low: float | None = Field(description="The lower end of the change's interval.")
    change_high: float | None = Field(description="The upper end of the change's interval.")
    redefined: bool = Field(
        description="Whether a change of the columns could account for the change. Its interval "
        "is then stretched to hold 0."
    )


class HistoryPage(Page[HistoryAnswer]):
    """The oldest step comes first, and each has its answers in their usual order."""

    notes: Notes
