"""From noisy measurements to tables. Post-processing: never sees rows."""
