"""What is detected about a file, and how to overrule it. The two share their field names."""

import codecs
from typing import Annotated, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, field_validator

from app.core.columns.values import Text, fold
from app.ingest.limits import MAX_FILE_COLUMNS

Format = Literal[
    "csv", "xlsx", "xls", "ods", "parquet", "json", "jsonl", "sav", "dta", "sas7bdat", "xpt"
]
Compression = Literal["none", "gzip", "zip", "bzip2", "xz"]
Quote = Literal["double", "single", "none"]
DecimalMark = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy", "ymd"]
Epoch = Literal["excel", "excel1904", "unix", "unix_ms"]

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
_ALIASES = {".": "point", ",": "comma", '"': "double", "'": "single", "": "none"}
_NOT_CHARACTER_SETS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape"}
_COLUMN_FORMAT = f":({'|'.join(get_args(DecimalMark) + get_args(DateOrder) + get_args(Epoch))})$"


class ReadOptions(BaseModel):
    """Whatever is left out is detected."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: Format | None = None
    compression: Compression | None = None
    encoding: str | None = Field(default=None, description="Such as `utf-8` or `cp1250`.")
    delimiter: str | None = Field(
        default=None, description="A character, or `comma`, `semicolon`, `tab`, `pipe` or `space`."
    )
    quote_mark: Quote | None = None
    sheet: Text | None = Field(default=None, description="A sheet's name, or its number from 1.")
    header: bool | None = Field(default=None, description="Whether a row names the columns.")
    names: list[Text] = Field(
        default=[],
        max_length=MAX_FILE_COLUMNS,
        description="The names of the file's columns, in order. They replace its header, if any.",
    )
    skip_rows: int | None = Field(
        default=None, ge=0, le=100_000, description="Lines above the table, empty ones included."
    )
    skip_after_header: int | None = Field(
        default=None,
        ge=0,
        le=100,
        description="Rows between the header's first row and the data, such as one of questions.",
    )
    skip_footer: int | None = Field(
        default=None, ge=0, le=1000, description="Rows below the data, empty ones not counted."
    )
    keep_empty_rows: bool | None = Field(
        default=None, description="Count an empty row as a row of missing values."
    )
    decimal: DecimalMark | None = Field(
        default=None, description="`point` for 1,234.5 and `comma` for 1.234,5."
    )
    date_order: DateOrder | None = Field(
        default=None, description="The order of day, month and year in a date such as 01/02/03."
    )
    epoch: Epoch | None = Field(
        default=None, description="What a plain number in a date column counts from."
    )
    column_format: list[Annotated[Text, Field(pattern=_COLUMN_FORMAT)]] = Field(
        default=[],
        max_length=MAX_FILE_COLUMNS,
        description="`decimal`, `date_order` or `epoch` for one column, such as `joined:dmy`.",
    )
    first_year: int | None = Field(
        default=None,
        ge=1,
        le=9900,
        description="The first of the hundred years that a two-digit year can mean.",
    )
    missing: list[Text] = Field(
        default=[], max_length=100, description="More texts that mean missing, such as `-99`."
    )
    drop_rows_without_id: bool = Field(
        default=False, description="Drop rows that have no person id, rather than refuse the file."
    )
    case_sensitive_ids: bool = Field(
        default=False, description="Take person ids that differ only in case for different people."
    )
    exact_ids: bool = Field(
        default=False,
        description="Compare person ids as they are written, so that `007` and `7`, or `aB` and "
        "`Ab`, are different people. Spaces around an id still do not count.",
    )

    def for_column(self, name: str) -> "ReadOptions":
        """These options, with the column's own `column_format` in force."""
        kinds = {"decimal": DecimalMark, "date_order": DateOrder, "epoch": Epoch}
        overrides = {
            field: choice
            for column, _, choice in (entry.rpartition(":") for entry in self.column_format)
            for field, choices in kinds.items()
            if choice in get_args(choices) and fold(column) == fold(name)
        }
        return self.model_copy(update=overrides) if overrides else self

    @field_validator("decimal", "quote_mark", mode="before")
    @classmethod
    def _take_the_mark_itself(cls, value: object) -> object:
        return _ALIASES.get(value, value) if isinstance(value, str) else value

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, name: str | None) -> str | None:
        mark = "\t" if name == "\\t" else DELIMITERS.get(name or "", name)
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in "\r\n\0\"'"):
            raise ValueError(f"Use one ASCII character or one of {', '.join(DELIMITERS)}")
        return mark

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)  # fails for codecs that are not about text, such as zlib
            if (known := codecs.lookup(name).name) not in _NOT_CHARACTER_SETS:
                return known
        except (LookupError, ValueError):
            pass
        raise ValueError("Name a character encoding, such as utf-8, utf-16, cp1252 or shift_jis")


class DetectedColumn(BaseModel):
    """How one column was found and read. What its cells did not call for is null."""

    name: str
    header: str = Field(description="What the file calls it.")
    position: int = Field(description="Its place in the file, from 1.")
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None


class Detected(BaseModel):
    """How the file was read. A query parameter of the same name overrules each field."""

    format: Format = "csv"
    compression: Compression = "none"
    encoding: str | None = None
    delimiter: str | None = None
    quote_mark: Quote | None = None
    sheet: str | None = None
    header: bool = True
    skip_rows: int = 0
    skip_after_header: int = 0
    skip_footer: int = 0
    keep_empty_rows: bool = False
    columns: list[DetectedColumn] = []
    ignored_columns: list[str] = Field(default=[], description="In the file, but not declared.")
