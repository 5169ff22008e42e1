"""What the ledger's tests share."""

import pytest

from app.features.datasets.periods import newest
from app.features.ledger import service as ledger
from app.store.tables.datasets import DatasetRecord

sqlite_only = pytest.mark.parametrize("backend", ["sqlite"])
both_modes = pytest.mark.parametrize("mode", ["gaussian", "basic"])


def write_off(user, dataset_id, **body):
    return user.post(f"/v1/datasets/{dataset_id}/write-offs", {"reason": "a leak", **body})


def write_off_unasked(api, dataset_id):
    """The whole budget of the newest period, as reconciling would."""
    with api.database.write() as session:
        dataset = session.get_one(DatasetRecord, dataset_id)
        details = {"write_off_id": "writeoff_1", "reason": "a restore", "key_id": None}
        ledger.write_off(session, dataset, newest(session, dataset), dataset.cost, **details)
