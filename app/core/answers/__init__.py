"""Answers with their intervals, computed from an estimate a page at a time."""

from app.core.answers.pages import Answers
from app.core.answers.runs import Answer

__all__ = ["Answer", "Answers"]
