from typing import Annotated

from fastapi import Query, Response

from app.datasets import grants
from app.datasets import service as datasets
from app.datasets.access import open_dataset
from app.datasets.schemas import (
    Dataset,
    DatasetChange,
    DatasetPage,
    DatasetRequest,
    Grant,
    GrantPage,
    GrantRequest,
)
from app.http.dependencies import CuratorKey, CurrentKey, CurrentService
from app.http.openapi import refusals
from app.http.routing import json_router
from app.schemas import Paging

router = json_router("datasets")


@router.post("/datasets", status_code=201)
def create_dataset(
    body: DatasetRequest, response: Response, caller: CuratorKey, service: CurrentService
) -> Dataset:
    """Declare a table's public columns and its privacy budget. The rows are uploaded next."""
    with service.database.write() as session:
        dataset = datasets.create(session, caller, body)
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return dataset


@router.get("/datasets")
def list_datasets(
    paging: Annotated[Paging, Query()], caller: CurrentKey, service: CurrentService
) -> DatasetPage:
    """The datasets that this key owns or has a grant on."""
    with service.database.read() as session:
        return datasets.list_visible(session, caller, paging)


@router.get("/datasets/{dataset_id}")
def read_dataset(dataset_id: str, caller: CurrentKey, service: CurrentService) -> Dataset:
    """A dataset's public declaration."""
    with service.database.read() as session:
        return Dataset.of(open_dataset(session, caller, dataset_id))


@router.patch("/datasets/{dataset_id}")
def amend_dataset(
    dataset_id: str, body: DatasetChange, caller: CurrentKey, service: CurrentService
) -> Dataset:
    """Rename or hand over a dataset, or amend its declaration before a workload uses it."""
    with service.database.write() as session:
        dataset = datasets.amend(session, caller, dataset_id, body)
    if not dataset.has_rows:
        service.database.scrub()
    return dataset


@router.delete("/datasets/{dataset_id}", status_code=204)
def delete_dataset(dataset_id: str, caller: CurrentKey, service: CurrentService) -> None:
    """Erase the rows and the answers, void what was not measured, and keep the ledger."""
    with service.database.write() as session:
        datasets.delete(session, caller, dataset_id)
    service.database.scrub()


@router.get("/datasets/{dataset_id}/grants", responses=refusals(403))
def list_grants(
    dataset_id: str, paging: Annotated[Paging, Query()], caller: CurrentKey, service: CurrentService
) -> GrantPage:
    """The keys that the dataset is open to, and what each has spent."""
    with service.database.read() as session:
        return grants.list_given(session, caller, dataset_id, paging)


@router.put("/datasets/{dataset_id}/grants/{key_id}")
def give_grant(
    dataset_id: str, key_id: str, body: GrantRequest, caller: CurrentKey, service: CurrentService
) -> Grant:
    """Open the dataset to a key, and cap what that key may spend."""
    with service.database.write() as session:
        return grants.give(session, caller, dataset_id, key_id, body.share)


@router.delete("/datasets/{dataset_id}/grants/{key_id}", status_code=204)
def withdraw_grant(
    dataset_id: str, key_id: str, caller: CurrentKey, service: CurrentService
) -> None:
    """Close the dataset to a key. What it spent still counts if it gets a new grant."""
    with service.database.write() as session:
        grants.withdraw(session, caller, dataset_id, key_id)
