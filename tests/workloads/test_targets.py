"""Margins in plans, and spending by `targets`."""

import re

import pytest

from tests.api_driver import ok, refused

Z = 1.959964
COLUMNS = [
    {"name": "team", "type": "category", "values": ["a", "b", "c", "d"]},
    {"name": "left", "type": "boolean"},
    {"name": "pay", "type": "number", "edges": [0, 50, 100], "exact": True},
    {"name": "hours", "type": "number", "edges": [0, 20, 40]},
]
ROWS = "team,left,pay,hours\n" + "".join(
    f"{'abcd'[row % 4]},{row % 3 == 0},{row % 77},{row % 40}\n" for row in range(4000)
)
QUERIES = [
    {"type": "count", "name": "teams", "by": ["team"]},
    {"type": "proportion", "name": "leaving", "of": {"left": {"in": [True]}}, "by": ["team"]},
    {"type": "mean", "name": "pay", "column": "pay", "by": ["team"]},
    {"type": "sum", "name": "payroll", "column": "pay"},
]
TARGETS = [
    {"query": "teams", "margin": 40},
    {"query": "leaving", "margin": 0.03, "group_rows": 1000},
    {"query": "pay", "margin": 4},
    {"query": "payroll", "margin": 5000},
]
GRID = [{"name": name, "type": "integer", "min": 1, "max": 15} for name in "ab"]
sqlite_only = pytest.mark.parametrize("backend", ["sqlite"])


def scene(api, queries=QUERIES, **declared):
    dataset = api.new_dataset(ROWS, columns=COLUMNS, max_rows=4000, **declared)
    return dataset, api.new_workload(dataset, queries)


def plan(api, workload, **request):
    made = ok(api.post(f"/v1/workloads/{workload}/plans", request))
    api.run_jobs()
    return ok(api.get(f"/v1/plans/{made['id']}"))


def ask(api, workload, **request):
    return api.working(api.ask_release, workload, **request)


def margins(planned):
    return {each["query"]: each["margin"] for each in planned["margins"]}


def half_widths(api, release_id, query):
    return [(a["high"] - a["low"]) / 2 for a in api.answers(release_id, query=query)]


def scaled(factor):
    return [target | {"margin": target["margin"] * factor} for target in TARGETS]


@sqlite_only
def test_a_plan_gives_each_query_a_margin_that_its_release_keeps(api):
    more = [{"type": "mean", "name": "binned", "column": "hours", "by": ["team"]}]
    _, workload = scene(api, QUERIES + more)
    planned, release = plan(api, workload, share=1), api.ready_release(workload, share=1)
    assert [(m["query"], m["statistic"], m["group_rows"]) for m in planned["margins"]] == [
        ("teams", "count", None),
        ("leaving", "proportion", 1000),
        ("pay", "mean", 1000),
        ("payroll", "sum", None),
        ("binned", "mean", 1000),
    ]
    for query, margin in margins(planned).items():
        assert all(0.6 <= width / margin <= 1.1 for width in half_widths(api, release, query))
    assert not any("withheld" in warning for warning in planned["warnings"])
    again = ok(api.post(f"/v1/workloads/{workload}/plans", {"share": 1}))
    assert (again["status"], again["margins"]) == ("ready", planned["margins"])


@sqlite_only
def test_a_plan_warns_of_groups_too_small_to_be_shown(api):
    _, workload = scene(api)
    warnings = plan(api, workload, share=1e-4)["warnings"]
    assert [re.findall(r"'(\w+)'", each) for each in warnings] == [["leaving"], ["pay"]]
    assert all("withheld" in each for each in warnings)


@pytest.mark.parametrize("accounting", ["gaussian", "basic"])
def test_a_release_meets_its_targets_at_the_price_of_its_plan(api, accounting):
    dataset, workload = scene(api, accounting=accounting)
    planned = plan(api, workload, targets=TARGETS)
    excess = [margins(planned)[target["query"]] / target["margin"] for target in TARGETS]
    assert 0.999 < max(excess) <= 1
    assert planned["gap"] < 0.01 and planned["warnings"] == []

    release = api.release(ok(ask(api, workload, targets=TARGETS))["id"])
    assert (release["share"], release["targets"]) == (planned["share"], planned["targets"])
    assert api.budget(dataset)["spent_share"] == pytest.approx(planned["share"])
    for target in TARGETS:
        widths = half_widths(api, release["id"], target["query"])
        assert max(widths) <= 1.1 * target["margin"]
    assert max(Z * a["std_error"] for a in api.answers(release["id"], query="teams")) <= 40
    looser = ok(api.post(f"/v1/workloads/{workload}/plans", {"targets": scaled(2)}))
    assert looser["noise_multiplier"] == pytest.approx(2 * planned["noise_multiplier"], rel=1e-3)
    assert api.ledger_faults() == []


def test_with_reuse_only_the_missing_accuracy_is_paid_for(api):
    _, workload = scene(api)
    whole = plan(api, workload, targets=TARGETS)["share"]
    first = ok(ask(api, workload, targets=scaled(2), reuse=True))
    preview = plan(api, workload, targets=TARGETS, reuse=True)
    second = ok(ask(api, workload, targets=TARGETS, reuse=True))
    assert second["share"] == preview["share"]
    assert first["share"] + second["share"] == pytest.approx(whole, rel=0.01)
    assert all(margins(preview)[each["query"]] <= each["margin"] for each in TARGETS)
    assert max(Z * a["std_error"] for a in api.answers(second["id"], query="teams")) <= 40

    assert ok(ask(api, workload, targets=TARGETS, reuse=True))["share"] == 0
    tighter = [*TARGETS[:3], {"query": "payroll", "margin": 1500}]
    third = ok(ask(api, workload, targets=tighter, reuse=True))
    assert 0 < third["share"] < plan(api, workload, targets=tighter[3:])["share"]
    assert half_widths(api, third["id"], "payroll")[0] == pytest.approx(1500, rel=1e-3)
    assert api.ledger_faults() == []


@sqlite_only
def test_a_query_without_a_target_is_answered_and_the_plan_says_how_badly(api):
    _, workload = scene(api)
    planned = plan(api, workload, targets=TARGETS[:1])
    assert planned["noise_multiplier"] == pytest.approx(40 / Z, rel=0.005)
    assert re.findall(r"'(\w+)'", planned["warnings"][-1]) == ["leaving", "pay", "payroll"]
    release = ok(ask(api, workload, targets=TARGETS[:1]))
    assert len(api.answers(release["id"])) == 13
    assert release["warnings"] == planned["warnings"][-1:]


@sqlite_only
def test_a_value_is_as_accurate_as_its_target_beside_queries_that_have_none(api):
    dataset = api.new_dataset("a,b\n" + "1,1\n2,1\n3,1\n" * 300, columns=GRID, max_rows=2000)
    queries = [{"type": "count", "name": name, "by": list(name)} for name in ("a", "ab")]
    workload = api.new_workload(dataset, queries)
    for margin in 30, 25:  # the second is estimated from both measurements
        made = ok(ask(api, workload, targets=[{"query": "a", "margin": margin}], reuse=True))
        values = [answer["value"] for answer in api.answers(made["id"], query="a")]
        assert values == pytest.approx([300] * 3 + [0] * 12, abs=3.5 * margin)


@sqlite_only
def test_an_unreachable_target_is_named_with_what_could_be_had(api):
    dataset, workload = scene(api)
    api.ready_release(workload, share=0.5)
    greedy = [{"query": "teams", "margin": 400}, TARGETS[1] | {"group_rows": 100}]
    planned = plan(api, workload, targets=greedy)
    problem = refused(ask(api, workload, targets=greedy), 409, "budget_exceeded")
    assert planned["share"] > 1 and problem["field"] == "targets[1].margin"
    offer = r"'leaving'.* 50%.*? ± (\d+\.\d+)"
    offered = float(re.search(offer, problem["detail"])[1])
    assert re.search(offer, planned["warnings"][-1])

    capped = refused(ask(api, workload, targets=TARGETS, max_share=0.001), 409, "over_max_share")
    assert " 0.1%" in capped["detail"]
    absurd = [{"query": "teams", "margin": 1e-9}]
    problem = refused(ask(api, workload, targets=absurd), 422, "target_unreachable")
    assert re.search(r"'teams'.* 100%.* ± 8\.3\b", problem["detail"])
    assert api.budget(dataset)["spent_share"] == 0.5
    modest = [each | {"margin": each["margin"] * offered / 0.03} for each in greedy]
    assert 0.48 < ok(ask(api, workload, targets=modest))["share"] <= 0.5


@sqlite_only
def test_targets_that_make_no_sense_are_refused(api):
    more = [{"type": "mean", "name": "binned", "column": "hours"}]
    dataset, workload = scene(api, QUERIES + more)
    for target, field, fact in [
        ({"query": "team", "margin": 5}, "query", "'teams'"),
        ({"query": "leaving", "margin": 3}, "margin", "0.03"),
        ({"query": "binned", "margin": 2}, "margin", "± 10"),
        ({"query": "pay", "margin": 2, "group_rows": 5000}, "group_rows", "4,000"),
        ({"query": "pay", "margin": 2, "statistic": "sum"}, "statistic", "'mean'"),
        ({"query": "pay", "margin": 0}, "margin", ""),
    ]:
        targets = [TARGETS[0], target]
        for reply in (
            api.post(f"/v1/workloads/{workload}/plans", {"targets": targets}),
            api.ask_release(workload, targets=targets),
        ):
            problem = refused(reply, 422)
            assert problem["field"] == f"targets[1].{field}" and fact in problem["detail"]
    refused(api.ask_release(workload, targets=[]), 422)
    refused(api.ask_release(workload, targets=TARGETS * 501), 422)
    assert ok(api.post(f"/v1/workloads/{workload}/plans", {"targets": TARGETS * 100}))["targets"]
    refused(api.ask_release(workload, targets=TARGETS, share=0.1), 422)
    assert api.ledger(dataset) == []


@sqlite_only
def test_only_the_default_estimator_lifts_a_total_beside_a_large_table(api):
    dataset = api.new_dataset("a,b\n" + "1,2\n" * 900, columns=GRID, max_rows=1000)
    queries = [{"type": "count", "by": ["a", "b"]}, {"type": "count", "name": "all"}]
    workload = api.new_workload(dataset, queries)
    lifted, plain = (plan(api, workload, share=1, estimator=e) for e in ("auto", "unbiased"))
    assert margins(lifted)["all"] < 0.6 * margins(plain)["all"]
    (total,) = api.answers(api.ready_release(workload, share=1), query="all")
    assert Z * total["std_error"] == pytest.approx(margins(lifted)["all"], rel=1e-4)
