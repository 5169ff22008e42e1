"""Answers with their intervals, computed from an estimate a page at a time."""

from app.core.answers.pages import Answers
from app.core.answers.table import Answer, AnswerTable

__all__ = ["Answer", "AnswerTable", "Answers"]
