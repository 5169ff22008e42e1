"""Estimates for wide layouts, where the histogram is too large to hold."""
