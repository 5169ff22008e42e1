"""What lies off the usual path: editing, questions, details, errors and hostile labels."""

import re

import pytest
from playwright.sync_api import expect

from tests.api_driver import User, ok, refused
from tests.console.test_path import card, staff_file

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)>"
STYLED = '"><b>R&amp;D</b>'
STAFF = [
    {"name": "team", "type": "category", "values": ["Board", "Sales", "Support"]},
    {"name": "left", "type": "boolean"},
]


def drop(page, name, text):
    transfer = page.evaluate_handle(
        """([name, text]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([text], name));
            return transfer;
        }""",
        [name, text],
    )
    page.locator(".drop").dispatch_event("drop", {"dataTransfer": transfer})


def test_an_owner_edits_the_columns_the_promise_and_the_tables(visit, admin):
    page, owner = visit.page, admin.new_user("curator")
    visit.sign_in(owner, "new")
    visit.choose_file("empty.csv", "")
    expect(page.get_by_role("alert")).to_contain_text("empty")
    drop(page, "staff.csv", staff_file())
    visit.sees("Very few people gave some of the answers in: Team.")
    visit.press("Check and edit the columns")
    team = page.get_by_role("group", name="team", exact=True)
    team.locator("summary").click()
    team.get_by_label("Values in the file").fill("Sales\nSupport")
    team.get_by_label("If a value fits no group").select_option("reject")
    visit.tick("No, just this once")
    visit.tick("Strict")
    visit.enter("The most rows that", "2000")
    visit.press("Continue")
    expect(page.get_by_role("alert")).to_contain_text("Board")
    assert ok(owner.get("/v1/datasets"))["total"] == 0
    visit.inspect("columns", is_plain=False)
    team.get_by_label("If a value fits no group").select_option("other")
    visit.press("Continue")
    visit.sees("1,802 rows loaded.")

    visit.press("Add a table")
    visit.pick("Show", "The number of people")
    visit.pick("Split by", "Team")
    visit.pick("Filter on", "Team")
    visit.press("Add it")
    visit.sees("Use each column only once")
    visit.pick("Filter on", "Left")
    visit.pick("Keep only", "Yes")
    visit.inspect("table-form")
    visit.press("Add it")
    visit.enter("Part of the allowance to use", "0.1")
    page.keyboard.press("Tab")
    visit.sees(
        re.compile("will be mostly noise.*fewer or larger groups.*use more of the allowance")
    )
    visit.inspect("mostly-noise")
    visit.tick("As clear as I need")
    visit.enter("Rates within", "3")
    page.keyboard.press("Tab")
    visit.sees("in the set-up, would also cover it")
    expect(page.get_by_role("button", name="Release…")).to_be_disabled()
    visit.inspect("too-dear")

    visit.press("← Change the set-up")
    visit.tick("Relaxed")
    visit.press("Continue")
    visit.tick("As clear as I need")
    visit.sees("points for a group of 300.")
    # The reply is lost once, after the service has accepted the request.
    page.route("**/v1/releases?", lambda route: (route.fetch(), route.abort()), times=1)
    for outcome in ("The service cannot be reached.", "What stands out"):
        visit.press("Release…")
        visit.press("Release")
        visit.sees(outcome)
    visit.sees("Number of people by team (only Left: Yes)")
    (dataset,), (release,), (_,) = (
        ok(owner.get(f"/v1/{each}"))["items"] for each in ("datasets", "releases", "workloads")
    )
    assert (dataset["budget"]["epsilon"], dataset["periods"]) == (3, None)
    assert dataset["columns"][0]["values"] == ["Sales", "Support"]
    assert release["targets"] and release["share"] < 0.1
    with page.expect_download() as download:
        visit.press("Download CSV")
    assert "Left by team" in download.value.path().read_text()


def test_a_question_shows_its_price_and_is_then_free(visit, admin):
    page, analyst = visit.page, admin.new_user("analyst")
    dataset_id = admin.new_dataset(staff_file(), columns=STAFF, max_rows=2000)
    admin.grant(dataset_id, analyst, 0.6)
    visit.sign_in(analyst, f"datasets/{dataset_id}/ask")
    visit.sees("You may spend 60% more.")
    visit.pick("Split by", "Team")
    visit.press("Ask")
    visit.sees("The price is 30% of the privacy allowance.")
    visit.inspect("question-price")
    visit.press("Release…")
    visit.press("Go back")
    assert analyst.ledger(dataset_id) == []
    visit.press("Release…")
    visit.press("Release")
    visit.sees("What stands out")
    visit.press("Ask a question")
    visit.pick("Split by", "Team")
    visit.press("Ask")
    visit.sees("This answer is free")
    expect(card(page, "Left by team")).to_contain_text("Higher than the rest")

    visit.tick("Write SQL")
    visit.enter(re.compile("^SQL$"), "SELECT nobody FROM data")
    visit.press("Ask")
    expect(page.get_by_role("alert")).to_contain_text("nobody")
    visit.enter(re.compile("^SQL$"), "SELECT team, COUNT(*) AS staff FROM data GROUP BY team")
    visit.press("Ask")
    expect(page.get_by_role("row", name="Sales")).to_contain_text(re.compile(r"\d+ \(\d+ to "))
    visit.inspect("question-sql")
    assert analyst.budget(dataset_id)["spent_share"] == pytest.approx(0.3)


def test_details_hold_the_keys_the_ledger_and_the_rows(visit, admin):
    page, dataset_id = visit.page, admin.new_dataset()
    ok(admin.post(f"/v1/datasets/{dataset_id}/write-offs", {"share": 0.1, "reason": "A <b>leak"}))
    visit.sign_in(admin, f"datasets/{dataset_id}")
    visit.inspect("dataset")
    for name in ("Details", "The ledger", "Every release", "Keys and access", "Columns and rows"):
        visit.press(name)
    expect(page.get_by_role("row", name="Written off: A <b>leak")).to_contain_text("10%")
    visit.enter("Their name", "lobby screen")
    visit.press("Give access")
    screen = User(admin.client, page.locator(".notice code").inner_text())
    assert ok(screen.get("/v1/keys/me"))["role"] == "viewer"
    assert screen.budget(dataset_id)["remaining"] is None
    drop(page, "next year.csv", "team,age\nsales,21\n")
    visit.press("Load this file")
    visit.press("Replace")
    visit.sees("1 row loaded.")
    visit.inspect("details", is_plain=False)
    visit.press("Remove lobby screen")
    visit.press("Remove access")
    visit.sees("Nobody else has access")
    refused(screen.get(f"/v1/datasets/{dataset_id}"), 404)
    visit.press("Delete this dataset…")
    visit.press("Delete")
    visit.sees("Start from a file")
    refused(admin.get(f"/v1/datasets/{dataset_id}"), 404)


def test_markup_stays_text_and_a_withheld_figure_is_never_drawn(visit, admin):
    page, viewer = visit.page, admin.new_user("viewer")
    columns = [
        {"name": STYLED, "type": "category", "values": [MARKUP, STYLED], "nullable": True},
        {"name": "age", "type": "integer", "min": 20, "max": 22},
    ]
    rows = [{STYLED: MARKUP, "age": 21}] * 90
    budget = {"epsilon": 999, "delta": 1e-6}  # so that an empty group's noise stays under one half
    dataset_id = admin.new_dataset(None, name=MARKUP, columns=columns, budget=budget)
    ok(admin.put(f"/v1/datasets/{dataset_id}/rows", rows))
    queries = [
        {"type": "mean", "name": MARKUP, "column": "age", "by": [STYLED]},
        {"type": "count", "by": [STYLED, "age"], "cumulative": ["age"]},
        {"type": "count", "name": "bands", "by": ["age"], "ranges": ["age"]},
        {"type": "sql", "text": f'SELECT COUNT(*) AS "{MARKUP}", SUM(age), SUM(age) FROM data'},
    ]
    workload_id = admin.new_workload(dataset_id, queries, name=STYLED)
    ok(admin.ask_release(workload_id, share=1, wait=300))
    admin.grant(dataset_id, viewer, 0)
    link = ok(admin.post(f"/v1/workloads/{workload_id}/links", {"name": "board"}))
    visit.sign_in(viewer, f"reports/{workload_id}")
    for where in ("console", "shared"):
        expect(page.get_by_role("heading", level=1)).to_have_text(STYLED)
        withheld = card(page, MARKUP).get_by_role("listitem").filter(has_text=STYLED)
        expect(withheld).to_have_text(f"{STYLED} Too few people to say")
        expect(withheld.locator(".track")).to_have_count(0)
        expect(card(page, "bands").get_by_role("listitem")).to_have_count(6)
        expect(page.locator(".headline")).to_have_count(3)
        expect(page.locator("main img, main b, .drop, .primary")).to_have_count(0)
        visit.inspect(f"markup-{where}")
        page.goto(link["url"])


def test_errors_say_what_to_do(visit, admin):
    page, analyst = visit.page, admin.new_user("analyst")
    page.goto(f"{visit.url}/console/")
    visit.enter("Your key", "wrong")
    visit.press("Sign in")
    visit.sees("That key is not recognised.")
    visit.inspect("sign-in")

    page.route("**/v1/datasets?*", lambda route: route.fulfill(status=502, body="<html>"), times=1)
    visit.sign_in(analyst)
    visit.sees("error 502")
    visit.press("Try again")
    visit.sees(analyst.id)

    dataset_id = admin.new_dataset()
    page.goto(f"{visit.url}/console/#/datasets/{dataset_id}")
    visit.sees("There is nothing here")
    admin.grant(dataset_id, analyst, 0.1)
    release = ok(analyst.ask_release(analyst.new_workload(dataset_id)))
    page.goto(f"{visit.url}/console/#/datasets/{dataset_id}/new-report")
    visit.sees("No new report can be released")

    failed = release | {"status": "failed", "charge": "voided", "error": "It ran too long."}
    page.route(f"**/v1/releases/{release['id']}?*", lambda route: route.fulfill(json=failed))
    page.goto(f"{visit.url}/console/#/releases/{release['id']}")
    visit.sees("It ran too long. Its cost was refunded.")

    ok(admin.delete(f"/v1/keys/{analyst.id}"))
    page.reload()
    visit.sees("Your key no longer works.")
    assert page.evaluate("sessionStorage.length + localStorage.length") == 0
