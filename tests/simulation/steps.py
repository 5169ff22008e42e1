"""What can happen to a dataset. A step changes the service and the model alike."""

import json
from collections import Counter

from tests.simulation import readings
from tests.simulation.asking import draw_question
from tests.simulation.life import Release, Stopped, Upload, Workload
from tests.simulation.tables import draw_file
from tests.simulation.truth import Model

_ESTIMATORS = ["auto"] * 4 + ["projection", "paper", "unbiased"]


def declare(life, columns, rows, *, people=None, unit=None, rows_each=1, epsilon=None):
    """The last of `columns` is in every file, and is declared only if the dataset grows."""
    life.columns, life.undeclared = tuple(columns[:-1]), tuple(columns[-1:])
    life.rows, life.rows_each, life.people = rows, rows_each, people
    life.unit = unit and {"column": "person", **unit}
    life.rows_per_person = unit["max_rows"] if unit else 1
    life.keeps_at_random = bool(unit) and unit["keep"] == "random"
    life.max_rows = rows * life.random.choice([1, 2])
    life.model = Model(life.server.folder, [each.name for each in columns])
    epsilon = 1000 if life.is_quiet else epsilon or life.random.choice([0.5, 1, 2, 4])
    body = {
        "name": "simulated",
        "columns": [each.declared() for each in life.columns],
        "max_rows": life.max_rows,
        "budget": {"epsilon": epsilon, "delta": 1e-6},
        "privacy_unit": life.unit,
        "periods": people and {"people": people, "max": 20},
    }
    life.note(f"declare {json.dumps(body)}")
    life.dataset_id = life.send("POST", "/v1/datasets", body).json()["id"]
    life.path = f"/v1/datasets/{life.dataset_id}"


def upload(life, period, file=None):
    number, is_again = len(life.uploads), file is not None
    if file is None:
        rows = life.random.randint(life.rows * 3 // 4, life.rows)
        columns = life.columns + life.undeclared
        file = draw_file(life.random, columns, rows, life.rows_each, life.outcome.seed)
    csv = file.csv(f"{period}-" if life.people == "new" else "p")
    life.note(
        f"upload {'an earlier file of ' * is_again}{len(file.people)} rows to {period}", period
    )
    life.send("PUT", f"{life.path}/rows", content=csv.encode(), period=period)
    life.model.add(number, csv, life.rows_per_person)
    is_over = max(Counter(file.people).values()) > life.rows_per_person
    life.uploads.append(Upload(number, period, file, is_over and life.keeps_at_random))


def register(life, questions=None):
    name = f"workload {len(life.workloads)}"
    has_people = bool(life.unit) and life.rows_per_person == 1
    questions = questions or [
        draw_question(life.random, f"q{number}", life.columns, has_people)
        for number in range(life.random.choice([1, 2, 2, 3]))
    ]
    queries = [each.body() for each in questions]
    life.note(f"register {name}: {json.dumps(queries)}")
    body = {"dataset_id": life.dataset_id, "name": name, "queries": queries}
    reply = life.send("POST", "/v1/workloads", body)
    life.workloads.append(Workload(reply.json()["id"], name, questions, life.columns))
    return life.workloads[-1]


def _plan(life, workload, asked):
    plan_id = life.send("POST", f"/v1/workloads/{workload.id}/plans", asked).json()["id"]
    life.api.run_jobs()
    return _ready(life, f"/v1/plans/{plan_id}")


def _ready(life, path):
    job = life.send("GET", path).json()
    if job["status"] != "ready":
        life.fail(f"a job ended as {job['error_code']}", job["error"])
        raise Stopped
    return job


def _spending(life, workload, period):
    random = life.random
    asked = {"share": random.choice([0.2, 0.3, 0.5]), "estimator": random.choice(_ESTIMATORS)}
    if asked["estimator"] == "paper" and life.outcome.story == "wide":
        asked["estimator"] = "projection"  # `paper` takes no wide workload
    if asked["estimator"] != "paper" and life.newest_upload(period).releases:
        asked["reuse"] = random.random() < 0.6
    if random.random() < 0.8:
        return asked
    plan = _plan(life, workload, {"share": asked.pop("share")})
    # These margins are only a guide, and may be less than any budget can promise.
    slack = dict.fromkeys(["stddev", "variance", "q0.5", "q0.9"], 3)
    at_best = _plan(life, workload, {"share": 1})["margins"]
    margins = [
        each | {"margin": each["margin"] * slack.get(each["statistic"], 1)}
        for each, best in zip(plan["margins"], at_best, strict=True)
        if each["margin"] > best["margin"]  # or no budget bears on it
    ]
    # Margins allow for a random choice of rows. As targets, they would buy that much noise.
    # So would the slack, and a quiet life must stay quiet.
    is_slack = life.is_quiet and any(each["statistic"] in slack for each in margins)
    if random.random() < 0.5 or not margins or life.keeps_at_random or is_slack:
        return asked | {"target_rmse": plan["unbiased_rmse"] or 1}
    return asked | {"targets": [{k: v for k, v in each.items() if v} for each in margins]}


def release(life, workload, period, *, is_read=True, **asked):
    if life.newest_upload(period).is_erased:
        upload(life, period, life.newest_upload(period).file)
    asked = asked or _spending(life, workload, period)
    asked |= {"period": period} if period else {}
    is_by_target, margins = "share" not in asked, {}
    if is_by_target or (is_read and not workload.releases and not life.is_quiet):
        plan = _plan(life, workload, asked)
        margins = {(each["query"], each["statistic"]): each for each in plan["margins"]}
    if life.spent[period] + (plan["share"] if is_by_target else asked["share"]) > 0.999:
        return
    life.note(f"release {workload.name}: {json.dumps(asked)}", period)
    request = ("POST", "/v1/releases", {"workload_id": workload.id, **asked})
    reply = life.api.working(life.send, *request) if is_by_target else life.send(*request)
    life.api.run_jobs()
    details = _ready(life, f"/v1/releases/{reply.json()['id']}")
    life.spent[period] += details["share"]
    made = Release(details, workload, life.newest_upload(period), life.columns, margins)
    for releases in (life.releases, workload.releases, made.upload.releases):
        releases.append(made)
    if is_read:
        readings.first_answers(life, made)


def new_period(life):
    """Or, without periods, a new upload. The newest workload is released on it."""
    period = life.people and f"P{len(life.periods) + 1}"
    upload(life, period, life.uploads[-1].file if life.random.random() < 0.5 else None)
    release(life, life.workloads[-1], period)


def replace_rows(life):
    upload(life, life.random.choice(life.periods))


def erase_rows(life):
    period = life.random.choice(life.periods)
    life.note(f"erase the rows of {period}", period)
    life.send("DELETE", f"{life.path}/rows", period=period)
    life.newest_upload(period).is_erased = True


def new_workload(life):
    release(life, register(life), life.periods[-1])


def release_again(life):
    release(life, life.random.choice(life.workloads), life.random.choice(life.periods))


def grow(life):
    columns = list(life.columns)
    if life.undeclared and life.random.random() < 0.2:
        changed, life.undeclared = life.undeclared[0], ()
        columns.insert(life.random.randint(0, len(columns)), changed)
    else:
        place = life.random.choice([0, *range(len(columns))])
        changed = columns[place] = columns[place].grown(life.random)
    life.note(f"grow to {json.dumps(changed.declared())}")
    reply = life.send("PATCH", life.path, {"columns": [each.declared() for each in columns]})
    life.columns = tuple(columns)
    for each in life.uploads:
        each.is_erased |= reply.json()["rows_erased"]


def grow_and_release_an_old_period(life):
    grow(life)
    release(life, life.workloads[-1], life.periods[0])
    readings.history(life)


def restart(life):
    life.note("restart")
    life.server.restart()
    for each in life.random.sample(life.releases, min(2, len(life.releases))):
        readings.unchanged_answers(life, each)


STEPS = {
    new_period: 5,
    grow: 4,
    release_again: 2,
    new_workload: 2,
    grow_and_release_an_old_period: 1,
    restart: 1,
    replace_rows: 1,
    erase_rows: 1,
}
