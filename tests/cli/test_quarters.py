"""A report that recurs, as a scheduler would run it."""

import json

import pytest

pytestmark = pytest.mark.slow
COLUMNS = [
    {"name": "team", "type": "category", "values": ["sales", "support"]},
    {"name": "pay", "type": "number", "edges": [0, 100], "exact": True},
    {"name": "happy", "type": "boolean"},
]
QUERIES = [
    {"type": "proportion", "name": "rate", "of": {"happy": {"in": [True]}}, "by": ["team"]}
    | {"against": "rest"},
    {"type": "mean", "name": "pay", "column": "pay"},
]


@pytest.fixture
def staff(run, tmp_path):
    (tmp_path / "columns.json").write_text(json.dumps(COLUMNS))
    (tmp_path / "report.json").write_text(json.dumps(QUERIES))
    for name, happy in (("q1.csv", 100), ("q2.csv", 150)):
        rows = "sales,7,yes\n" * happy + "sales,7,no\n" * (200 - happy) + "support,7,no\n" * 200
        (tmp_path / name).write_text("team,pay,happy\n" + rows)
    budget = ("--max-rows", "500", "--epsilon", "1000", "--delta", "1e-6")
    periods = ("--periods", "returning", "--max-periods", "4")
    made = run("create", "columns.json", "--name", tmp_path.name, *budget, *periods)
    assert "in every period" in made.stdout
    return tmp_path.name


def quarter(run, staff, period, file, *options):
    upload = run("upload", staff, file, "--period", period, "--json")
    report = ("report.json", "--dataset", staff, "--period", period)
    return upload, run("release", *report, *(options or ("--share", "0.5")), "--json")


def test_a_second_run_neither_pays_nor_discards(run, staff, live_server):
    upload, release = quarter(run, staff, "Q1", "q1.csv")
    later = quarter(run, staff, "Q2", "q2.csv")[1]
    assert later["workload_id"] == release["workload_id"]
    key = live_server.client.post("/v1/keys", json={"name": "new", "role": "admin"}).json()["key"]
    upload_again, release_again = quarter(run, staff, "q1", "q1.csv", "--share", ".5", "--key", key)
    assert upload_again == upload | {"stored": False}
    assert release_again == release | {"already_released": True}
    spent = [period["spent_share"] for period in run("periods", staff, "--json")["items"]]
    assert spent == [0.5, 0.5]

    report = ("release", "report", "--dataset", staff, "--period", "Q1")
    shown = run(*report, "--share", "0.5").stdout
    assert release["id"] in shown
    assert run("budget", staff, "--period", "Q1", "--json")["spent_share"] == 0.5
    assert "against rest" in shown
    assert "mean of pay" in shown
    assert release["answers"]["items"][-1]["value"] == pytest.approx(7, abs=1)
    assert "lifetime total" in run("budget", staff, "--period", "Q1").stdout
    assert "--replace" in run("upload", staff, "q2.csv", "--period", "Q1", status=1).stderr
    assert "--period" in run("upload", staff, "q2.csv", status=1).stderr
    assert run("upload", staff, "q2.csv", "--period", "Q1", "--replace", "--json")["stored"]
    assert run(*report, "--share", "0.5", "--json")["id"] != release["id"]
    assert (
        run(*report, "--share", "0.5", "--again", "--json", status=1)["code"] == "budget_exceeded"
    )


def test_targets_margins_and_reuse(run, staff, tmp_path):
    run("upload", staff, "q1.csv", "--period", "Q1")
    report, wanted = ("report.json", "--dataset", staff), ("--target", "rate=0.01@200")
    planned = run("plan", *report, *wanted).stdout
    assert "95% margin" in planned and "RMSE" not in planned
    refusal = run("release", *report, *wanted, "--max-share", "1e-9", "--json", status=1)
    assert refusal["code"] == "over_max_share"
    targets = [{"query": "rate", "margin": 0.01, "group_rows": 200}]
    (tmp_path / "report.json").write_text(json.dumps({"queries": QUERIES, "targets": targets}))
    first = run("release", *report, "--json")
    assert 0 < first["share"] < 1
    assert run("release", *report, *wanted, "--json")["id"] == first["id"]
    looser = run("release", *report, "--target", "rate=0.02@200", "--reuse", "--json")
    assert (looser["share"], looser["reused"]) == (0, [first["id"]])
    (tmp_path / "report.json").write_text(json.dumps(QUERIES[:1]))
    assert "new workload" in run("plan", *report).stderr


def test_ask_spends_only_when_told(run, staff):
    run("upload", staff, "q1.csv", "--period", "Q1")
    ask = ("ask", staff, "SELECT team, COUNT(*) AS people FROM data GROUP BY team")
    assert run(*ask, "--json", status=1)["code"] == "not_answerable"
    paid = run(*ask, "--share", "0.25").stdout
    assert "25%" in paid and "Q1" in paid
    assert dict(run(*ask, "--json")["rows"]) == pytest.approx({"sales": 200, "support": 200}, abs=2)
    assert "people_low" in run(*ask).stdout
    assert run("budget", staff, "--json")["spent_share"] == 0.25
