"""The texts that stand for no value."""

from app.core.columns.values import as_number, fold
from app.ingest.options import ReadOptions

# "None" and "-" are left out on purpose: they are often an answer, or an accountant's zero.
_USUAL = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "nan", "nat", "?", ".", "\\n"})


def cell_key(text: str) -> str:
    """A cell's folded text, without NUL padding or the `="…"` that keeps a spreadsheet off it."""
    key = fold(text.replace("\x00", ""))
    return key[2:-1].strip() if key.startswith('="') and key.endswith('"') else key


class MissingTexts:
    def __init__(self, options: ReadOptions):
        self.texts = _USUAL | {fold(text) for text in options.missing}
        self.numbers = {n for text in options.missing if (n := as_number(text)) is not None}

    def __contains__(self, key: str) -> bool:
        return key in self.texts or (bool(self.numbers) and as_number(key) in self.numbers)
