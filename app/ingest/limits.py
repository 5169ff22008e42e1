"""How large a file may be."""

from dataclasses import dataclass

from app.core.errors import Refusal

TOO_LARGE = "too_large"
MAX_FILE_COLUMNS = 20_000
MAX_RECORD_BYTES = 16 << 20
MAX_NESTING = 64
_MAX_EMPTY_ROWS = 2_000_000  # beyond one for each row of data

# Real tables pack 3 to 30 times over. A small file may pack better, since it does no harm.
_MAX_PACKING_RATIO = 200
_HARMLESS_BYTES = 128 << 20


@dataclass(frozen=True)
class Limits:
    unpacked_bytes: int = 1 << 30
    rows: int = 50_000_000
    cells: int = 500_000_000

    def check_unpacked(self, size_bytes: int, packed_bytes: int) -> None:
        limit = min(self.unpacked_bytes, max(_HARMLESS_BYTES, _MAX_PACKING_RATIO * packed_bytes))
        if size_bytes > limit:
            raise Refusal(
                f"The file unpacks to more than {limit:,} bytes, the limit for one of its size. "
                "Send it uncompressed, or with only the columns that you declare.",
                code=TOO_LARGE,
            )

    def check_shape(self, rows: int, columns: int, empty_rows: int = 0) -> None:
        if empty_rows > rows + _MAX_EMPTY_ROWS:
            raise over_limit(f"more than {_MAX_EMPTY_ROWS:,} empty rows", "Remove them.")
        if rows > self.rows:
            raise over_limit(f"more than {self.rows:,} rows", "Send a part of it.")
        if rows * columns > self.cells:
            raise over_limit(f"more than {self.cells:,} cells to read", "Send fewer columns.")


def check_width(columns: int) -> None:
    if columns > MAX_FILE_COLUMNS:
        raise over_limit(f"more than {MAX_FILE_COLUMNS:,} columns", "Send only those you need.")


def too_many_rows(max_rows: int, place: str, line: int) -> Refusal:
    return Refusal(
        f"The file has more rows to keep than the dataset's max_rows of {max_rows:,}, from "
        f"{place} {line} on. Raise max_rows to a round number above their count, or send fewer.",
        code="too_many_rows",
        field="max_rows",
    )


def over_limit(excess: str, way_out: str) -> Refusal:
    return Refusal(f"The file has {excess}, which is the limit. {way_out}", code="limit_exceeded")
