"""Answers with their intervals, computed from an estimate a page at a time."""

from app.core.answers.pages import Answer, Answers

__all__ = ["Answer", "Answers"]
