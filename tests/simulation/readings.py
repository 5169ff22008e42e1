"""The ways to read figures. Each turns a reply into `Figure`s, and hands them to the checks."""

import csv
import io
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import httpx
import sqlalchemy as sa

import quietcount
import quietcount.dialect
from tests.simulation import checks
from tests.simulation.asking import COUNT, PEOPLE, derived, draw_question
from tests.simulation.checks import SURE, USUAL, Figure, Reading
from tests.simulation.questions import PERIOD
from tests.simulation.truth import Source, cell_of

_URL = "http://127.0.0.1"
_ALL = 100_000
_UNANSWERABLE = ("not_answerable", "unknown_value", "bound_cuts_bin")
_ADDITIVE = ("count", "filtered count", "sum", "mean", "proportion", "index")
_NUMBERS = ["value", "low", "high", "std_error", "group_rows", "index", "redefined"]
_NUMBERS += [f"{name}{end}" for name in ("change", "difference") for end in ("", "_low", "_high")]


def _confidence(life):
    return SURE if life.random.random() < (0.8 if life.is_quiet else 0.35) else USUAL


def _transport(life):
    """Takes the client's requests to the application in this process."""

    def forward(request):
        life.asking(f"by the client: {request.method} {request.url} {request.content.decode()}")
        reply = life.api.client.request(
            request.method, str(request.url), content=request.content, headers=request.headers
        )
        life.accepts(reply, ())
        return httpx.Response(reply.status_code, content=reply.content)

    return httpx.MockTransport(forward)


def _client(life):
    return quietcount.connect(_URL, life.key, transport=_transport(life))


def _answer_of(life, record):
    """A row of a CSV file or of a client's table, as the JSON gives it."""
    names = {name for each in life.columns for name in (each.name, f"{each.name}_band")}
    labels = {name: record[name] for name in names if record.get(name) not in (None, "")}
    cell = {k: None if v == "(missing)" else v.removeprefix("'") for k, v in labels.items()}
    numbers = {k: None if record.get(k) in (None, "") else float(record[k]) for k in _NUMBERS}
    return record | numbers | {"cell": cell}


def _fetch(life, path, form, confidence):
    if form == "csv":
        text = life.send("GET", f"{path}.csv", confidence=confidence).text
        return [_answer_of(life, each) for each in csv.DictReader(io.StringIO(text))]
    return life.send("GET", path, confidence=confidence, limit=_ALL).json()["items"]


def _figures(question, answers, field="value"):
    """Of the question's own measures. A statement also answers the parts of its formulas."""
    names, figures = {each.name for each in question.measures}, {}
    own = [each for each in answers if each["query"] == question.name]
    for place, answer in enumerate(own):
        cell, name = cell_of(answer["cell"]), answer["statistic"]
        name = f"linear {place}" if name == "linear" else name
        if field == "change":
            ends = answer["change_low"], answer["change_high"]
            figures.setdefault((cell, name), Figure(answer["change"], *ends))
            continue
        if question.query or name in names:
            fields = ("value", "low", "high", "std_error", "group_rows")
            figures.setdefault((cell, name), Figure(*map(answer.get, fields)))
        if "difference" in names:
            fields = ("difference", "difference_low", "difference_high")
            figures[cell, "difference"] = Figure(*map(answer.get, fields))
    return figures


def _check_answers(life, route, release, answers, confidence):
    for question in release.workload.questions:
        reading = Reading(route, question, [release.source], confidence, [release], release)
        checks.check_figures(life, reading, _figures(question, answers))


def first_answers(life, release):
    for confidence in [SURE] if life.is_quiet else [SURE, USUAL]:
        answers = _fetch(life, f"/v1/releases/{release.id}/answers", "json", confidence)
        release.answers[confidence] = answers
        for question in release.workload.questions:
            for key, figure in _figures(question, answers).items():
                release.errors[question.where, question.measures, key] = figure.std_error
        _check_answers(life, "answers", release, answers, confidence)


def unchanged_answers(life, release):
    for confidence, before in list(release.answers.items())[:1]:
        now = _fetch(life, f"/v1/releases/{release.id}/answers", "json", confidence)
        if now != before:
            pairs = (pair for pair in zip(before, now, strict=False) if pair[0] != pair[1])
            life.fail("a stored answer changed", f"before and now: {next(pairs, 'their number')}")


def _link(life, workload):
    if workload.link is None:
        life.note(f"link {workload.name}")
        reply = life.send("POST", f"/v1/workloads/{workload.id}/links", {"name": "board"})
        workload.link = f"/shared/{reply.json()['token']}"
    if life.random.random() < 0.3:
        life.send("GET", workload.link)
    return workload.link


def _steps_of(life, workload):
    """The releases that a history shows."""
    if not life.people:
        return workload.releases
    latest = {each.upload.period: each for each in workload.releases}
    return [latest[period] for period in life.periods if period in latest]


def answers(life):
    release, confidence = life.random.choice(life.releases), _confidence(life)
    route = life.random.choice(["csv", "client", "latest json", "link json", "link csv"])
    path = f"/v1/releases/{release.id}"
    if route.startswith(("link", "latest")):
        workload = release.workload
        release, path = (
            _steps_of(life, workload)[-1],
            f"/v1/workloads/{workload.id}/releases/latest",
        )
        path = _link(life, workload) if route.startswith("link") else path
    if route == "client":
        table = _client(life).release(release.id).answers(confidence=confidence)
        found = [_answer_of(life, each) for each in table.to_dicts()]
    else:
        found = _fetch(life, f"{path}/answers", route.split()[-1], confidence)
    _check_answers(life, f"answers by {route}", release, found, confidence)


def history(life):
    workload, confidence = life.random.choice(life.releases).workload, _confidence(life)
    route = life.random.choice(["json", "csv", "client", "link json", "link csv"])
    if route == "client":
        table = _client(life).workload(workload.id).history(confidence=confidence)
        found = [_answer_of(life, each) for each in table.to_dicts()]
    else:
        path = _link(life, workload) if "link" in route else f"/v1/workloads/{workload.id}"
        found = _fetch(life, f"{path}/history", route.split()[-1], confidence)
    by_release, steps = defaultdict(list), _steps_of(life, workload)
    for answer in found:
        by_release[answer["release_id"]].append(answer)
    if list(by_release) != [each.id for each in steps]:
        life.fail("a history has the wrong steps", f"{len(by_release)} for {len(steps)}")
        return
    for release in steps[-3:]:
        _check_answers(life, f"history by {route}", release, by_release[release.id], confidence)
    for before, after in pairwise(steps):
        for question in workload.questions:
            reading = Reading("history", question, [before.source, after.source], confidence)
            checks.check_changes(life, reading, _figures(question, by_release[after.id], "change"))


def _draw(life, release, columns):
    """A question, and whether it is `released`, `derived` from one that was, or `new`."""
    question, chance = life.random.choice(release.workload.questions), life.random.random()
    if chance < 0.05:
        return draw_question(life.random, "new", columns, False), "new"
    if chance < 0.5 and (other := derived(life.random, question, release.workload.columns)):
        return other, "derived"
    if question.measures[0].kind == "linear" and columns != release.workload.columns:
        return draw_question(life.random, "new", columns, False), "new"
    return question, "released"


def _ask(life, path, body, origin, *, refusals=(), **params):
    refusals += _UNANSWERABLE if origin != "released" else ()
    reply = life.send("POST", path, body, refusals=refusals, **params)
    if origin == "derived":
        life.tally(("refused", path.rsplit("/")[-1], "a total, filter or formula"), reply is None)
    return reply and reply.json()


def follow_up(life):
    release, confidence = life.random.choice(life.releases), _confidence(life)
    question, origin = _draw(life, release, release.columns)
    path, body = f"/v1/releases/{release.id}/queries", {"queries": [question.body()]}
    if page := _ask(life, path, body, origin, confidence=confidence, limit=_ALL):
        reading = Reading("follow-up", question, [release.source], confidence, [release])
        checks.check_figures(life, reading, _figures(question, page["items"]))


def _known(life):
    """The upload that free queries draw on, in each period that has one."""
    uploads = (life.newest_upload(period, released=True) for period in life.periods)
    return [each for each in uploads if each]


def _as_seen(life, upload):
    """Free queries see a column as it was, if its rows could not be carried to its new form."""
    now = {each.name: each for each in life.columns}
    columns = upload.releases[-1].columns
    seen = (now[old.name] if old.carries_rows_to(now[old.name]) else old for old in columns)
    return Source(upload, tuple(seen))


def _period(life, upload):
    """Names the upload's period, but not always where that is the default."""
    is_default = upload is _known(life)[-1] and life.random.random() < 0.5
    return None if is_default else upload.period


def free_query(life, release=None):
    upload = release.upload if release else life.random.choice(_known(life))
    source, confidence = _as_seen(life, upload), _confidence(life)
    question, origin = _draw(life, release or life.random.choice(upload.releases), source.columns)
    params = {"period": _period(life, upload), "confidence": confidence, "limit": _ALL}
    if page := _ask(life, f"{life.path}/queries", {"queries": [question.body()]}, origin, **params):
        reading = Reading("free query", question, [source], confidence, upload.releases)
        checks.check_figures(life, reading, _figures(question, page["items"]))


def _draw_statement(life, upload):
    for _ in range(5):
        release = life.random.choice(upload.releases)
        question, origin = _draw(life, release, release.columns)
        if question.has_sql:
            return release, replace(question, measures=tuple(question.selected)), origin
    return None, None, None


def _check_table(life, route, question, uploads, confidence, table):
    """`table` has `rows`, `low` and `high`. Its labels may be a release's own, or today's."""
    columns, width = {each.name: each for each in life.columns}, len(question.keys)
    figures = {}
    for row, low, high in zip(table["rows"], table["low"], table["high"], strict=True):
        keys = zip(question.keys, row, strict=False)
        cell = cell_of({key.name: key.label(columns.get(key.column), own) for key, own in keys})
        for place, measure in enumerate(question.measures, start=width):
            if (cell, measure.name) in figures:
                life.fail(f"{route}: a group is shown twice", str(cell))
            figures[cell, measure.name] = Figure(row[place], low[place], high[place])
    sources = [each.releases[-1].source for each in uploads]
    if figures.keys() - life.model.figures(question, sources).keys():
        sources = [_as_seen(life, each) for each in uploads]
    releases = [release for each in uploads for release in each.releases]
    reading = Reading(route, question, sources, confidence, releases, is_sql=True)
    checks.check_figures(life, reading, figures)


def sql(life):
    upload, confidence = life.random.choice(_known(life)), _confidence(life)
    _, question, origin = _draw_statement(life, upload)
    if question is None:
        return
    text, period = question.statement(), _period(life, upload)
    if origin == "released" and life.random.random() < 0.3:
        found = (
            _client(life).dataset(life.dataset_id).sql(text, period=period, confidence=confidence)
        )
        table = vars(found)
    else:
        body = {"text": text, "confidence": confidence} | ({"period": period} if period else {})
        table = _ask(life, f"{life.path}/sql", body, origin)
    if table:
        _check_table(life, "SQL", question, [upload], confidence, table)


def statement(life, question, confidence):
    """A story's own statement about the newest upload, which must be answered."""
    body = {"text": question.statement(), "confidence": confidence}
    table = _ask(life, f"{life.path}/sql", body, "released")
    _check_table(life, "SQL", question, _known(life)[-1:], confidence, table)


def sql_over_periods(life):
    release, question, origin = _draw_statement(life, life.random.choice(_known(life)))
    if not life.people or question is None or origin == "new":
        return
    uploads = [
        upload
        for upload in _known(life)
        if any(each.workload is release.workload for each in upload.releases)
    ]
    route, refusals, confidence = "SQL over periods", (), _confidence(life)
    if life.random.random() < 0.3:
        route, question = "SQL by period", replace(question, tables=((PERIOD, *question.keys),))
    elif any(each.kind not in _ADDITIVE for each in question.measures):
        refusals = ("unsupported_sql",)
    bands = {key.column for key in question.keys if key.band}
    outgrown = {c for u in uploads for r in u.releases for c in r.columns if c not in life.columns}
    if any(each.name in bands and each.out_of_range != "reject" for each in outgrown):
        refusals += ("not_answerable",)  # older rows may not say which band a stray value is in
    listed = ", ".join(f"'{each.period}'" for each in uploads)
    body = {"text": question.statement(f"period IN ({listed})"), "confidence": confidence}
    if table := _ask(life, f"{life.path}/sql", body, origin, refusals=refusals):
        is_spanning = len(uploads) > 1 and PERIOD not in question.keys
        if is_spanning and PEOPLE in question.measures and life.people != "new":
            life.fail("people who return are counted over periods", str(table["rows"]))
        else:
            _check_table(life, route, question, uploads, confidence, table)


def _coarser(key, column, question):
    """Whole numbers in pairs, for SQLAlchemy's `//`."""
    is_single = column.type == "integer" and column.step == 1 and not key.band
    return replace(key, band=2) if is_single and question.measures == (COUNT,) else key


def dialect(life):
    upload, confidence = life.random.choice(_known(life)), _confidence(life)
    release, question, origin = _draw_statement(life, upload)
    if origin != "released":
        return
    columns = {each.name: each for each in release.columns}
    keys = (_coarser(key, columns[key.column], question) for key in question.keys)
    question = replace(question, tables=(tuple(keys),))
    options = f"confidence={confidence}" + (f"&period={upload.period}" if upload.period else "")
    address = f"quietcount://:{life.key}@127.0.0.1/{life.dataset_id}?{options}"
    engine = sa.create_engine(address, connect_args={"transport": _transport(life)})
    with engine.connect() as connection:
        data = sa.Table("data", sa.MetaData(), autoload_with=connection)
        keys = [
            (data.c[key.column] // key.band * key.band if key.band else data.c[key.column])
            for key in question.keys
        ]
        figures = [
            sa.func.count() if each.kind == "count" else sa.literal_column(each.sql)
            for each in question.measures
        ]
        statement = sa.select(*keys, *figures).select_from(data).group_by(*keys)
        result = connection.execute(statement.where(*(sa.text(c.sql) for c in question.where)))
        table = vars(result.cursor.table) | {"rows": result.all()}
    engine.dispose()
    _check_table(life, "dialect", question, [upload], confidence, table)


def odd_sql(life):
    """What does not exist is null, and every column has a name of its own."""
    text = "SELECT LOG(1, n + 2), ASIN(n + 2), ASIN(n + 3) FROM (SELECT 1 AS n)"
    table = life.send("POST", f"{life.path}/sql", {"text": text}).json()
    if table["rows"] != [[None] * 3] or len({each["name"] for each in table["columns"]}) < 3:
        life.fail("SQL: a function outside its domain, or a repeated name", str(table), ())


READINGS = {
    odd_sql: 0.2,
    sql: 5,
    sql_over_periods: 4,
    history: 3,
    answers: 2,
    follow_up: 2,
    free_query: 2,
    dialect: 2,
}
