"""Columns whose bins are listed one by one."""

import difflib
from abc import abstractmethod
from decimal import Decimal
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from app.core.arrays import Bools, Floats
from app.core.columns.base import MAX_BINS, BaseColumn, omitted_by_default
from app.core.columns.choice import Choice
from app.core.columns.values import Name, Text, Value, as_number, as_quantity, fold, written
from app.core.errors import Refusal

OTHER = "(other)"
TRUTH_WORDS = dict.fromkeys(("false", "f", "no", "n", "0"), False) | dict.fromkeys(
    ("true", "t", "yes", "y", "1"), True
)


class _ListedColumn(BaseColumn):
    @abstractmethod
    def _bin_of(self, value: Value) -> int: ...

    def _holding(self, values: list[Value]) -> Bools:
        mask = np.zeros(self.value_bins, dtype=np.bool_)
        mask[[self._bin_of(value) for value in values]] = True
        return mask

    def _bins_below(self, bound: Value, inclusive: bool) -> int:
        if not self.is_ordered:
            raise Refusal(
                f'{self.name!r} has no order, so it takes no bounds. Filter it with "in" or '
                '"not_in", or declare it as a category with "ordered": true.'
            )
        if (bin := self._bin_of(bound)) >= self.scale_bins:
            raise Refusal(
                f'{bound!r} is off the scale of {self.name!r}, so it is no bound. Use "in".'
            )
        return bin + inclusive

    def _position(self, value: Value) -> float:
        return self._bin_of(value)

    @model_validator(mode="after")
    def _has_no_nearest_bin(self) -> Self:
        if self.out_of_range == "clamp":
            raise ValueError(
                f"an unknown value of {self.name!r} has no nearest bin to be clamped to; "
                'set out_of_range to "reject" or "missing"'
            )
        if self.unreadable != "reject":
            raise ValueError(
                f"unreadable is for numbers and dates; set the out_of_range of {self.name!r}"
            )
        return self


class CategoryColumn(_ListedColumn):
    """One bin per value. Values match whatever their case, spacing or Unicode form.

    After the bins of `values` come those of `off_scale`, and then `(other)`.
    """

    _may_have_other_bin: ClassVar[bool] = True
    paired_fields: ClassVar[dict[str, str]] = {
        "labels": "values"
    }  # unused; old programs may read it

    type: Literal["category"] = "category"
    values: list[Value] = Field(min_length=1, max_length=MAX_BINS)
    labels: list[Name] | dict[Text, Name] | None = Field(
        default=None,
        description="What answers call the values: one label for each, or a map from some.",
    )
    ordered: StrictBool = Field(
        default=False, description="Allows bounds, ranges and prefixes, in the order of `values`."
    )
    off_scale: list[Value] | None = omitted_by_default(
        None,
        "More values, such as `Don't know`, that no bound, range or prefix takes in.",
        max_length=1000,
    )

    @property
    def value_bins(self) -> int:
        return self.listed_bins + (self.out_of_range == "other")

    @property
    def listed_bins(self) -> int:
        return len(self.values) + len(self.off_scale or ())

    @property
    def scale_bins(self) -> int:
        return len(self.values)

    @cached_property
    def bin_values(self) -> list[Value]:
        """The value of each value bin, with `(other)` as the value of its own."""
        other = [OTHER] if self.out_of_range == "other" else []
        return [*self.values, *(self.off_scale or ()), *other]

    @property
    def is_ordered(self) -> bool:
        return self.ordered

    def span_label(self, first: int, last: int) -> str:
        names = self._names
        return names[first] if first == last else f"{names[first]} to {names[last]}"

    @cached_property
    def bins_by_text(self) -> dict[str, int]:
        """The bin of each value, by its folded text."""
        return {fold(written(value)): bin for bin, value in enumerate(self.bin_values)}

    @cached_property
    def bins_by_number(self) -> dict[Decimal, int]:
        """The bin of each number that exactly one value spells, so `1.1` and `1.10` have none."""
        bins: dict[Decimal, list[int]] = {}
        for bin, value in enumerate(self.bin_values):
            if (number := as_number(value)) is not None:
                bins.setdefault(number, []).append(bin)
        return {number: found[0] for number, found in bins.items() if len(found) == 1}

    @cached_property
    def _names(self) -> list[str]:
        if isinstance(self.labels, list):
            return [*self.labels, *map(written, self.bin_values[len(self.values) :])]
        labels = {fold(value): label for value, label in (self.labels or {}).items()}
        texts = map(written, self.bin_values)
        return [labels.get(fold(text), text) for text in texts] if labels else list(texts)

    @cached_property
    def _bins_by_label(self) -> dict[str, int]:
        return {fold(name): bin for bin, name in enumerate(self._names)}

    def _bin_of(self, value: Value) -> int:
        text = fold(written(value))
        if text in self.bins_by_text:
            return self.bins_by_text[text]
        if text in self._bins_by_label:
            return self._bins_by_label[text]
        if (number := as_quantity(value)) is not None and number in self.bins_by_number:
            return self.bins_by_number[number]
        known = [written(each) for each in self.bin_values[:1000]]
        near = difflib.get_close_matches(written(value)[:100], known, n=5, cutoff=0)
        raise Refusal(
            f"{value!r} is not a value of {self.name!r}. "
            f"The nearest are {', '.join(map(repr, near))}.",
            code="unknown_value",
        )

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        self._check_bins_are_distinct()
        self._check_aliases()
        for alias, position in self.alias_positions.items():
            if alias in self.bins_by_text and self.bins_by_text[alias] != position:
                raise ValueError(
                    f"{alias!r} is both a value of {self.name!r} and an alias of something else; "
                    "remove one"
                )
        return self

    def _check_bins_are_distinct(self) -> None:
        for bin, value in enumerate(self.bin_values):
            if (twin := self.bins_by_text[fold(written(value))]) != bin:
                raise ValueError(
                    f"the values {value!r} and {self.bin_values[twin]!r} of {self.name!r} are the "
                    "same once case, spacing and Unicode form are set aside; keep one"
                )
        if self.labels is None:
            return
        if isinstance(self.labels, dict):
            for key in self.labels:
                if fold(key) not in self.bins_by_text:
                    raise ValueError(f"labels names {key!r}, which is no value of {self.name!r}")
        elif len(self.labels) != len(self.values):
            raise ValueError(
                f"{self.name!r} has {len(self.values)} values and {len(self.labels)} labels; "
                "give one label for each value"
            )
        for bin, name in enumerate(self._names):
            if self._bins_by_label[fold(name)] != bin:
                raise ValueError(f"two values of {self.name!r} have the label {name!r}; change one")


class BooleanColumn(_ListedColumn):
    """Two bins: false, then true."""

    type: Literal["boolean"] = "boolean"
    choice: Choice | None = omitted_by_default(
        None, "Makes this one option of a question that takes several answers."
    )

    @property
    def value_bins(self) -> int:
        return 2

    @property
    def is_ordered(self) -> bool:
        return False

    def span_label(self, first: int, last: int) -> str:
        return written(bool(first)) if first == last else "false to true"

    def extents(self) -> tuple[Floats, Floats]:
        return np.arange(2.0), np.arange(2.0)

    def _bin_of(self, value: Value) -> int:
        truth = TRUTH_WORDS.get(fold(written(value)))
        if truth is None:
            raise Refusal(
                f"{value!r} is not a value of {self.name!r}. Use true or false.",
                code="unknown_value",
            )
        return int(truth)

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        self._check_aliases()
        return self
