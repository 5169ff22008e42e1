"""Quietcount: accurate differentially private answers about small tables."""
