"""Only a release's job may load rows, and it may only hand them to `measure`."""

import ast
from pathlib import Path

import app

TREES = {
    ".".join(path.with_suffix("").parts[-2:]): ast.parse(path.read_text(encoding="utf-8"))
    for path in Path(app.__file__).parent.rglob("*.py")
    if any(word in path.read_text(encoding="utf-8") for word in ("_rows", "RowsRecord"))
}


def modules_that_name(name):
    def spellings(node):
        words = [getattr(node, field, None) for field in ("id", "attr", "name", "value")]
        return [part for word in words if isinstance(word, str) for part in word.split()]

    return {
        module
        for module, tree in TREES.items()
        if any(name in spellings(node) for node in ast.walk(tree))
    }


def test_one_module_knows_where_rows_are_kept():
    assert modules_that_name("RowsRecord") == {"tables.datasets", "datasets.rows"}
    assert modules_that_name("dataset_rows") == {"tables.datasets"}


def test_only_the_release_job_loads_rows():
    assert modules_that_name("load_rows") == {"datasets.rows", "worker.release_job"}


def test_recoding_only_takes_each_value_through_a_public_table():
    (loading,) = (
        node for node in TREES["datasets.rows"].body if getattr(node, "name", "") == "load_rows"
    )
    calls = {ast.unparse(node) for node in ast.walk(loading) if isinstance(node, ast.Call)}
    assert {call for call in calls if "codes" in call} == {
        "table.take(codes[position], mode='clip')"
    }
    assert ast.unparse(TREES["datasets.rows"]).count("blobs.load(") == 1


def test_the_release_job_only_measures_the_rows_and_within_a_deadline():
    job = TREES["worker.release_job"]
    (held,) = (
        node
        for node in ast.walk(job)
        if isinstance(node, ast.With) and ast.unparse(node.items[0]).startswith("Deadline(")
    )
    (step,) = (node for node in ast.walk(job) if getattr(node, "name", "") == "load_and_measure")
    source, inside = ast.unparse(job), ast.unparse(step)
    assert source.count("load_rows(") == inside.count("codes = load_rows(") == 1
    assert source.count("codes") == inside.count("codes") == 2
    assert ast.unparse(step.body[-1]) == "return mechanism.measure(stage, codes)"
    assert source.count("load_and_measure") == 2
    assert ast.unparse(held.body) == "measurement = load_and_measure()"
