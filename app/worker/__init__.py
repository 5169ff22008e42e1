"""Running jobs: DBOS hands them out, and child processes do the maths."""
