"""What needs nothing else of the service: logs, child processes and validating large JSON."""
