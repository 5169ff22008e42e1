"""How far each estimator and each peer is from the truth, on public tables."""
