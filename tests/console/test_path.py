"""From a file to a shared link and on to the next period, in Chromium against a live server."""

import random
import re

import pytest
from playwright.sync_api import expect

from tests.api_driver import ok
from tests.console.conftest import NARROW

pytestmark = pytest.mark.slow


def staff_file(teams=("Sales", "Support"), leaving=0.1):
    """1,800 people, among whom Sales leaves far more often, and a board of two."""
    chance = random.Random(0)
    rows = [
        f"{number},{team},{'yes' if chance.random() < leaving + 0.35 * (team == 'Sales') else 'no'}"
        for number, team in enumerate(chance.choices(teams, k=1800), 1000)
    ]
    return "\n".join(["id,team,left", *rows, "2800,Board,no", "2801,Board,no"])


def card(page, title):
    return page.locator("section", has=page.get_by_role("heading", name=title, exact=True)).last


def to_the_preview(visit, name, text):
    visit.press("Start from a file")
    visit.choose_file(f"{name}.csv", text)
    visit.tick("Yes, about the same people")
    visit.enter("The most rows that", "2000")
    visit.enter("The period that this file covers", "2026-Q4")
    visit.inspect(f"{name}-set-up")
    visit.press("Continue")
    visit.sees("The price is 90% of the privacy allowance for 2026-Q4.")
    visit.inspect(f"{name}-preview")


def to_a_link(visit, name):
    visit.press("Release…")
    visit.inspect(f"{name}-confirm")
    visit.press("Release")
    visit.press("Share")
    link = visit.page.get_by_label("Link to this report").input_value()
    visit.inspect(f"{name}-report")
    return link


def to_the_next_period(visit, name, text):
    """From the first page, as someone who comes back a quarter later."""
    visit.page.goto(f"{visit.url}/console/#/")
    visit.inspect(f"{name}-home")
    visit.actions = 0
    visit.press(f"{name.capitalize()} report")
    visit.choose_file("next.csv", text)
    visit.inspect(f"{name}-review")
    visit.press("Release the same report…")
    visit.press("Release")
    visit.sees("2027-Q1 ·")
    assert visit.actions <= 4


def test_an_hr_lead_shares_a_report_in_few_actions(visit, admin, shared):
    page, text = visit.page, (shared / "data" / "hr_attrition.csv").read_text()
    visit.sign_in(admin.new_user("curator"))
    visit.inspect("no-reports")
    to_the_preview(visit, "people", text)
    link = to_a_link(visit, "people")
    assert visit.actions <= 12
    to_the_next_period(visit, "people", text)

    page.evaluate("sessionStorage.clear()")
    page.goto(link)
    for title in ("Attrition by department", "Attrition by job role"):
        expect(card(page, title)).to_contain_text(re.compile(r"Everyone about [\d,]+ people\d+%"))
    expect(card(page, "Average monthly income by gender and job level")).to_contain_text("Female")
    satisfaction = card(page, "Favourable answers by department")
    expect(satisfaction.get_by_role("row", name="Job satisfaction")).to_contain_text("Sales")
    visit.inspect("people-shared")


def test_the_path_works_by_keyboard_on_a_phone(visit, admin):
    page, owner = visit.page, admin.new_user("curator")
    page.set_viewport_size(NARROW)
    page.emulate_media(color_scheme="dark")
    visit.by_keyboard = True
    visit.sign_in(owner)
    to_the_preview(visit, "staff", staff_file())
    assert ok(owner.get("/v1/releases"))["total"] == 0
    link = to_a_link(visit, "staff")
    assert visit.actions <= 12

    rows = card(page, "Left by team").get_by_role("listitem")
    expect(rows.filter(has_text="Sales")).to_contain_text("Higher than the rest")
    expect(rows.filter(has_text="Support")).to_contain_text("Lower than the rest")
    (workload,) = ok(owner.get("/v1/workloads"))["items"]
    answers = ok(owner.get(f"/v1/workloads/{workload['id']}/history", query="Left by team"))[
        "items"
    ]
    (sales,) = [answer for answer in answers if answer["cell"] == {"team": "Sales"}]
    band, tick = (
        rows.filter(has_text="Sales").locator(part).bounding_box()
        for part in (".band", ".estimate")
    )
    along = (sales["value"] - sales["low"]) / (sales["high"] - sales["low"])
    assert tick["x"] + 1 == pytest.approx(band["x"] + along * band["width"], abs=1)

    to_the_next_period(visit, "staff", staff_file(("Sales", "Support", "Design"), leaving=0.45))
    rows = card(page, "Left by team").locator(".chart li")
    expect(rows.filter(has_text="Support")).to_contain_text("Up since 2026-Q4")
    expect(rows.filter(has_text="Design")).to_contain_text("%")
    visit.press("Trend by period")
    visit.sees("Not asked")
    visit.inspect("staff-trend")

    with page.context.new_page() as reader:
        reader.goto(link)
        expect(reader.get_by_text("2027-Q1 ·")).to_be_visible()
        reader.get_by_label("Period", exact=True).select_option(label="2026-Q4")
        expect(reader.get_by_text("2026-Q4 ·")).to_be_visible()
        expect(reader.get_by_text("Design")).to_have_count(0)
        reader.emulate_media(media="print")
        expect(reader.get_by_role("button")).to_have_count(0)
        expect(reader.locator(".chart")).to_be_visible()
        for name in ("Links to this report", "Turn off link 1", "Turn off"):
            visit.press(name)
        visit.sees("No link is on.")
        assert reader.reload().status == 404
