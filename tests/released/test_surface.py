"""A program that was written against a release must keep working."""

import copy
import gzip
import json

import pytest

from tests.released.surface import FOLDER, surface

RELEASES = {
    path.name.removesuffix(".json.gz"): json.loads(gzip.decompress(path.read_bytes()))
    for path in FOLDER.glob("*.json.gz")
}
PROSE = {"description", "summary", "title", "examples", "info", "tags"}
LOWER_BOUNDS = {"minimum", "exclusiveMinimum", "minLength", "minItems"}
UPPER_BOUNDS = {"maximum", "exclusiveMaximum", "maxLength", "maxItems"}
NAMED = {"properties", "mapping", "options", "fields", "members", "settings", "keywords"}


def breaks(then, now, where="", keys_are_names=False):
    """Where `now` lacks what `then` had, or asks for more."""
    if isinstance(then, dict) and isinstance(now, dict):
        if "anyOf" in now and "anyOf" not in then:
            then = {"anyOf": [{key: then[key] for key in then.keys() - {"default"}}]}
        for key in then.keys() | now.keys():
            here, old, new = f"{where}/{key}", then.get(key), now.get(key)
            if keys_are_names or key not in PROSE | LOWER_BOUNDS | UPPER_BOUNDS | {"required"}:
                if key not in now:
                    yield here
                elif key in then:
                    yield from breaks(old, new, here, key in NAMED and not keys_are_names)
                elif isinstance(new, dict) and new.get("required") is True:
                    yield here
            elif key == "required" and isinstance(old or new, list):
                # A reply must keep the fields that it always had, and a request may need no more.
                is_request = then.get("additionalProperties") is False
                more, fewer = set(new or ()) - set(old or ()), set(old or ()) - set(new or ())
                yield from (f"{here}/{name}" for name in (more if is_request else fewer))
            elif _is_stricter(key, old, new):
                yield here
    elif isinstance(then, list) and isinstance(now, list):
        yield from _breaks_in_list(then, now, where)
    elif then != now:
        yield where


def _is_stricter(key, old, new):
    if key == "required":
        return new and not old
    if key in PROSE or None in (old, new):
        return False
    return new > old if key in LOWER_BOUNDS else new < old


def _breaks_in_list(then, now, where):
    if where.startswith(("/python", "/commands")):  # where an argument's position matters
        added = [each for each in now[len(then) :] if each["required"]]
        if added or len(now) < len(then):
            yield where
        for position, pair in enumerate(zip(then, now, strict=False)):
            yield from breaks(*pair, f"{where}/{position}")
        return
    for old in then:
        if all(any(breaks(old, new, where)) for new in now):
            yield f"{where}/{old}"
    if where.endswith("/parameters"):
        known = {old["name"] for old in then}
        yield from (where for new in now if new.get("required") and new["name"] not in known)


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize("release", RELEASES)
def test_routes_flags_settings_and_python_names_still_work(today, release):
    assert sorted(breaks(RELEASES[release], today)) == []


def schema(found, name):
    return found["openapi"]["components"]["schemas"][name]


def ask(found):
    return found["python"]["quietcount"]["Dataset"]["members"]["ask"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda s: s["openapi"]["paths"]["/v1/releases"].pop("get"),
        lambda s: s["openapi"]["paths"]["/v1/releases"]["get"]["parameters"].pop(),
        lambda s: schema(s, "Release")["properties"].pop("share"),
        lambda s: schema(s, "Release")["required"].remove("share"),
        lambda s: schema(s, "Release")["properties"]["share"].update(type="string"),
        lambda s: schema(s, "Problem")["properties"].pop("title"),
        lambda s: schema(s, "ReleaseRequest")["required"].append("reuse"),
        lambda s: schema(s, "ReleaseRequest")["properties"]["estimator"]["enum"].remove("paper"),
        lambda s: schema(s, "DatasetRequest")["properties"]["max_rows"].update(maximum=10),
        lambda s: s["commands"]["quietcount serve"]["options"].pop("--no-worker"),
        lambda s: s["commands"]["quietcount serve"]["options"].update(new={"required": True}),
        lambda s: s["commands"]["quietcount serve"]["arguments"].append({"required": True}),
        lambda s: s["settings"].pop("job_attempts"),
        lambda s: s["python"]["main"].pop("create_app"),
        lambda s: s["python"]["core.mechanism"]["measure"]["parameters"].reverse(),
        lambda s: s["python"]["core.mechanism"]["Answers"]["members"].pop("follow_up"),
        lambda s: s["python"]["core.columns"]["IntegerColumn"]["fields"].pop("step"),
        lambda s: s["python"]["quietcount"].pop("connect"),
        lambda s: s["python"]["quietcount"]["BudgetExceeded"]["caught_as"].pop("Refused"),
        lambda s: s["python"]["quietcount"]["Spending"]["members"].pop("reuse"),
        lambda s: s["python"]["quietcount"]["Table"]["members"].pop("__iter__"),
        lambda s: s["python"]["quietcount"]["Release"]["members"].pop("details"),
        lambda s: ask(s)["keywords"].pop("margin"),
        lambda s: ask(s)["keywords"].update(new={"name": "new", "required": True}),
        lambda s: ask(s)["keywords"]["confidence"].update(default=0.9),
        lambda s: ask(s)["parameters"].pop(),
        lambda s: s["python"]["quietcount.dbapi"].pop("paramstyle"),
        lambda s: s["python"]["quietcount.dbapi"]["Cursor"]["members"].pop("arraysize"),
        lambda s: s["python"]["quietcount.dialect"].pop("QuietcountDialect"),
    ],
)
def test_each_kind_of_break_is_noticed(damage):
    damaged = copy.deepcopy(RELEASES["c7f960d"])
    damage(damaged)
    assert list(breaks(RELEASES["c7f960d"], damaged))
