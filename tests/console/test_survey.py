"""A survey export through the steward's pages."""

import pytest

from tests.api_driver import ok
from tests.ingest.files import SURVEY

pytestmark = pytest.mark.slow


def test_the_console_declares_a_draft_as_it_is(visit, admin):
    curator = admin.new_user("curator")
    drafted = ok(curator.post("/v1/schema-drafts", content=SURVEY))["columns"]
    visit.sign_in(curator, "new")
    visit.choose_file("pulse.csv", SURVEY)
    visit.press("Check and edit the columns")
    for text in ("The food is good", "Off the scale: Don't know", "Reads “F” as Female", "robot"):
        visit.sees(text)
    visit.tick("No, just this once")
    visit.enter("The most rows that", "70")
    visit.press("Continue")
    for text in ("31 rows loaded.", "Your file has far fewer", "This report will be mostly noise."):
        visit.sees(text)
    visit.inspect("survey-preview")
    (dataset,) = ok(curator.get("/v1/datasets"))["items"]
    assert [
        {key: c[key] for key in d} for c, d in zip(dataset["columns"], drafted, strict=True)
    ] == drafted
