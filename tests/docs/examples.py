"""The examples in the README and the docs: fenced blocks tagged with a language and `tested`."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [
    "README.md",
    *sorted(page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")),
]
_BLOCK = re.compile(r"^ *```(\w+) tested\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    """The language and text of each example on a page, in order."""
    return _BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))


def program(page, language):
    """A page's examples in one language, which build on one another."""
    return "\n".join(text for own, text in blocks(page) if own == language)
