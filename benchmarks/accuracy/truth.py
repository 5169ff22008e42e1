"""The true answers of a case, and how far a release is from them."""

import math
from functools import cached_property

import numpy as np

from app.core.arrays import Floats
from app.core.estimate.tables import Estimate, Tables
from app.core.mechanism import Answer, Answers
from app.core.workload.layout import Layout
from benchmarks.accuracy.cases import Case

CONFIDENCE = 0.95
_PAGE = 25


class Truth:
    def __init__(self, case: Case, layout: Layout):
        self._case = case
        self._layout = layout
        self._terms = layout.bind_all(case.questions.workload.reported_terms)
        self._counted: dict[tuple[str, int], float] = {}

    @cached_property
    def tables(self) -> dict[tuple[int, ...], Floats]:
        """The true counts under each term, flat."""
        axes = self._layout.axes
        cells = [axis.locate(list(self._case.table.codes)) for axis in axes]
        found = {}
        for term in self._terms:
            flat = np.zeros(self._case.table.rows, np.int64)
            for axis in term.axes:
                flat = flat * axes[axis].size + cells[axis]
            found[term.axes] = np.bincount(flat, minlength=self._layout.cells(term.axes)) * 1.0
        return found

    def squared_error(self, values: Tables) -> float:
        """The mean over every answer of the workload."""
        total = sum(
            term.squared_norm(np.ravel(values.margin(term.axes)) - self.tables[term.axes])
            for term in self._terms
        )
        return total / self._case.questions.workload.query_count

    def intervals(self, estimate: Estimate) -> tuple[float, float]:
        """The share of intervals that hold the truth, and their mean width, on sample pages."""
        answers = Answers(self._case.questions.workload, estimate)
        count = answers.total()
        pages = 8 if self._layout.is_dense else 160
        stride = max(_PAGE, math.ceil(count / pages))
        items = [
            item
            for offset in range(0, count, stride)
            for item in answers.page(None, offset, _PAGE, CONFIDENCE)
        ]
        held = [item["low"] <= self.answer(item) <= item["high"] for item in items]
        return float(np.mean(held)), float(np.mean([item["high"] - item["low"] for item in items]))

    def answer(self, item: Answer) -> float:
        """Counted from the rows and the item's labels, without the project's query algebra."""
        key = item["query"], item["index"]
        if key not in self._counted:
            self._counted[key] = self._count(item)
        return self._counted[key]

    def _count(self, item: Answer) -> float:
        table, query = self._case.table, self._case.questions.queries[int(item["query"])]
        if query["type"] == "linear":
            codes = [table.codes[table.position(name)] for name in query["columns"]]
            cells = np.ravel_multi_index(codes, [table.size(name) for name in query["columns"]])
            return float(np.array(query["matrix"][item["index"]])[cells].sum())
        filters = [(name, (rule["gte"], math.inf)) for name, rule in query.get("where", {}).items()]
        counted = np.ones(table.rows, bool)
        for name, (first, last) in [*item["spans"].items(), *filters]:
            bins = table.codes[table.position(name)]
            counted &= (first <= bins) & (bins <= last)
        return float(counted.sum())
