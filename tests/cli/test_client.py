import json

import httpx
import pytest

from tests.ingest.files import CLEAN, SURVEY

BUDGET = ("--max-rows", "100", "--epsilon", "1", "--delta", "1e-6")


@pytest.fixture
def dataset(run, tmp_path):
    (tmp_path / "staff.csv").write_text(CLEAN.replace("sales", "[red]sales"), encoding="utf-8")
    run("draft", "staff.csv", "-o", "staff.json")
    (tmp_path / "teams.sql").write_text("SELECT team, COUNT(*) FROM data GROUP BY team")
    created = run("create", "staff.json", "--name", tmp_path.name, *BUDGET, "--json")
    assert run("upload", created["id"], "staff.csv", "--json")["rows"] == 4
    return created["id"]


def test_from_a_file_to_answers(run, dataset, tmp_path):
    drafted = run("draft", "staff.csv")
    assert "[red]sales" in drafted.stdout
    assert "public" in drafted.stderr
    assert "4" in run("upload", tmp_path.name, "staff.csv").stdout.split()
    assert dataset in run("datasets").stdout
    plan = run("plan", "teams.sql", "--dataset", dataset, "--share", "0.25", "--json")
    assert run("budget", dataset, "--json")["spent_share"] == 0
    assert "100%" in run("plan", plan["workload_id"]).stdout

    again = ("release", plan["workload_id"], "--share", "0.25", "--idempotency-key", dataset)
    release = run(*again, "--json")
    assert "team=[red]sales" in run(*again).stdout
    assert run("answers", release["id"], "--json") == release["answers"]
    total = release["answers"]["total"]
    assert total >= 3  # the file's teams, and any room that the draft leaves for more
    assert f"1 of {total} answers" in run("answers", release["id"], "--limit", "1").stdout
    run("answers", release["id"], "--csv", "answers.csv")
    assert len((tmp_path / "answers.csv").read_bytes().splitlines()) == 1 + total
    assert "75%" in run("budget", dataset).stdout
    assert run(*again[:2], "--share", "1", "--json", status=1)["code"] == "budget_exceeded"


@pytest.mark.slow
def test_a_lost_reply_is_retried_without_a_second_charge(run, dataset, monkeypatch):
    send, lost = httpx.Client.send, []

    def lose_the_first(client, request, **options):
        reply = send(client, request, **options)
        if request.url.path == "/v1/releases" and not lost:
            lost.append(reply.json()["id"])
            raise httpx.ReadError("lost")
        return reply

    monkeypatch.setattr(httpx.Client, "send", lose_the_first)
    assert [
        run("release", "teams.sql", "--dataset", dataset, "--share", "0.5", "--json")["id"]
    ] == lost
    assert run("budget", dataset, "--json")["spent_share"] == pytest.approx(0.5)


@pytest.mark.slow
def test_mistakes_end_in_a_message(run, dataset, tmp_path):
    (tmp_path / "unit.json").write_text('{"columns": [], "privacy_unit": {}}')
    mistakes = {
        ("draft", "staff.csv", "-o", "staff.json"): "--force",
        ("draft", "staff.csv", "-o", "staff.csv", "--force"): "itself",
        ("create", "staff.csv", *BUDGET): "not valid JSON",
        ("create", "unit.json", *BUDGET): "privacy_unit",
        ("create", "staff.json", *BUDGET, "--person-column", "id"): "together",
        ("upload", "nothing", "staff.csv"): "no dataset",
        ("upload", dataset, "staff.csv", "--set", "dmy"): "NAME=VALUE",
        ("upload", dataset, "staff.csv", "--set", "delimiter=;"): "no column",
        ("plan", "teams.sql"): "--dataset",
        ("plan", "absent.json"): "No such file",
        ("release", "teams.sql"): "what to spend",
        ("release", "teams.sql", "--target", "teams"): "QUERY=MARGIN",
        ("release", "teams.sql", "--target", "teams=3@few"): "QUERY=MARGIN",
        ("plan", "unit.json", "--dataset", dataset): "list of queries",
        ("plan", "absent", "--dataset", dataset): "no workload",
        ("create", "staff.json", *BUDGET, "--periods", "returning"): "--max-periods",
        ("create", "staff.json", *BUDGET, "--max-periods", "4"): "--periods",
        ("amend", dataset): "what to change",
        ("budget", dataset, "--key", "wrong"): "key",
        ("datasets", "--url", "nonsense"): "--url",
    }
    for arguments, said in mistakes.items():
        assert said in run(*arguments, status=1).stderr


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(run, dataset, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "Reading" in run("upload", dataset, "staff.csv").stderr


@pytest.mark.slow
def test_a_surveys_draft_is_declared_whole(run, tmp_path):
    (tmp_path / "pulse.csv").write_text(SURVEY)
    assert "'Saw'" in run("draft", "pulse.csv", "-o", "pulse.json").stdout
    unit = ("--person-column", "pid", "--rows-per-person", "2", "--keep-rows", "random")
    created = run("create", "pulse.json", *BUDGET, *unit, "--json")
    drafted = json.loads((tmp_path / "pulse.json").read_text())["columns"]
    pairs = zip(created["columns"], drafted, strict=True)
    assert [{key: column[key] for key in draft} for column, draft in pairs] == drafted
    assert {"title", "aliases", "choice", "off_scale", "unreadable"} <= set().union(*drafted)
    assert created["privacy_unit"]["keep"] == "random"


@pytest.mark.slow
def test_without_periods_each_run_pays_unless_told_otherwise(run, dataset):
    release = ("release", "teams.sql", "--dataset", dataset, "--share", "0.25", "--json")
    first, second = run(*release), run(*release)
    assert first["id"] != second["id"]
    assert run(*release, "--once")["id"] == second["id"]
    assert run("budget", dataset, "--json")["spent_share"] == pytest.approx(0.5)
    assert not run("upload", dataset, "staff.csv", "--keep-released", "--json")["stored"]
    assert run("upload", dataset, "staff.csv", "--json")["data_version"] == 2
