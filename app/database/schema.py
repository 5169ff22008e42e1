"""Every table, gathered for Alembic to compare with a database."""

from app.database import blobs
from app.database.records import Record
from app.datasets import tables as datasets
from app.jobs import tables as jobs
from app.keys import tables as keys
from app.ledger import tables as ledger
from app.releases import tables as releases
from app.workloads import tables as workloads

__all__ = ["blobs", "datasets", "jobs", "keys", "ledger", "metadata", "releases", "workloads"]

metadata = Record.metadata
