"""Fitting the noise covariance Σ to a workload. Public: never sees rows."""
