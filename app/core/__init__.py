"""The mathematics. Knows no HTTP and no database."""
