import pytest

from tests.api_driver import ok, refused
from tests.ledger.scenes import both_modes, sqlite_only, write_off


@both_modes
def test_a_write_off_charges_the_budget_and_measures_nothing(api, mode):
    owner = api.new_user("curator")
    dataset = owner.new_dataset(accounting=mode)
    owner.grant(dataset, owner, 0.5)
    entry = ok(write_off(api, dataset, share=0.7), 201)
    admin = ok(api.get("/v1/keys/me"))
    assert api.ledger(dataset) == [entry]
    assert entry["release_id"].startswith("writeoff_")
    assert entry.items() >= {"number": 1, "kind": "write_off", "share": 0.7}.items()
    assert entry.items() >= {"reason": "a leak", "against_key": False}.items()
    assert (entry["author_id"], entry["key_id"]) == (admin["id"], admin["id"])
    assert ok(api.get("/v1/releases"))["total"] == 0
    for user in (api, owner):
        budget = user.budget(dataset)
        assert (budget["spent_share"], budget["key_spent_share"]) == (0.7, 0)
        assert budget["remaining_share"] == 0.3
    refused(owner.ask_release(owner.new_workload(dataset), share=0.31), 409, "budget_exceeded")
    assert api.ledger_faults() == []


@sqlite_only
def test_with_a_key_it_counts_against_the_grant_and_may_pass_it(api):
    dataset, analyst = api.new_dataset(accounting="basic"), api.new_user("analyst")
    api.grant(dataset, analyst, 0.25)
    entry = ok(write_off(api, dataset, epsilon=0.2, delta=1e-7, key_id=analyst.id))
    assert (entry["key_name"], entry["against_key"]) == ("analyst", True)
    assert (entry["epsilon"], entry["delta"]) == (0.2, 1e-7)
    assert analyst.budget(dataset)["remaining"] == {"epsilon": 0.05, "delta": 1.5e-7}
    ok(write_off(api, dataset, share=0.1, key_id=analyst.id))
    assert analyst.budget(dataset)["remaining"] is None
    assert api.grant(dataset, analyst, 0.25)["spent_share"] == 0.3
    assert api.ledger_faults() == []


@sqlite_only
@both_modes
def test_it_is_trimmed_or_refused_as_a_release_is(api, mode):
    dataset = api.new_dataset(accounting=mode)
    for _ in range(10):
        ok(write_off(api, dataset, share=1 / 11))
    problem = refused(write_off(api, dataset, share=0.1), 409, "budget_exceeded")
    assert all(fact in problem["detail"] for fact in ("write-off", "10%", "dataset"))
    assert problem["remaining"] == api.budget(dataset)["remaining"]
    assert f"epsilon = {problem['remaining']['epsilon']}" in problem["detail"]
    assert ok(write_off(api, dataset, share=1 / 11))["share"] < 1 / 11
    problem = refused(write_off(api, dataset, share=0.1), 409)
    assert problem["remaining"] is None and "nothing more" in problem["detail"]
    assert api.ledger_faults() == []


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_bad_request_changes_nothing(api):
    dataset = api.new_dataset()
    for body, status, words in [
        ({}, 422, "exactly one of: epsilon with delta, or share"),
        ({"share": 0.1, "epsilon": 0.1}, 422, "exactly one"),
        ({"share": 0.1, "target_rmse": 5}, 422, "target_rmse"),
        ({"share": -0.1}, 422, "share"),
        ({"share": 0.1, "reason": ""}, 422, "reason"),
        ({"share": 0.1, "reason": "\0"}, 422, "reason"),
        ({"share": 0.1, "key_id": "key_" + "0" * 24}, 404, "no key"),
        ({"share": 0.1, "key_id": ""}, 404, "no key"),
    ]:
        assert words in refused(write_off(api, dataset, **body), status)["detail"]
    assert api.ledger(dataset) == []


@sqlite_only
def test_the_ledger_is_paged_per_dataset_and_outlives_it_for_its_owner(api):
    dataset, viewer = api.new_dataset(), api.new_user("viewer")
    path = f"/v1/datasets/{dataset}/ledger"
    ok(write_off(api, api.new_dataset(), share=0.1))
    entries = [ok(write_off(api, dataset, share=share)) for share in (0.1, 0.2, 0.3)]
    assert "no dataset" in refused(viewer.get(path), 404)["detail"]
    refused(api.get("/v1/datasets/none/ledger"), 404)
    api.grant(dataset, viewer, 0.1)
    page = ok(viewer.get(path, newest_first=True, limit=2))
    assert page == {"total": 3, "items": entries[:0:-1]}
    ok(api.delete(f"/v1/datasets/{dataset}"))
    refused(viewer.get(path), 404)
    refused(write_off(api, dataset, share=0.1), 404)
    assert api.ledger(dataset) == entries


@sqlite_only
@pytest.mark.parametrize(
    ("budget", "words"),
    [
        ({"epsilon": 10, "delta": 0.009}, []),
        ({"epsilon": 10.5, "delta": 0.01}, ["well below 0.01.", "epsilon = 10.5"]),
    ],
)
def test_a_loose_guarantee_gets_a_caution(api, budget, words):
    warnings = ok(api.get(f"/v1/datasets/{api.new_dataset(None, budget=budget)}"))["warnings"]
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))
