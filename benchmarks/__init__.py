"""Benchmarks. Speed and memory are ratios measured in one run."""
