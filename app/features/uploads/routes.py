from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from app.features.datasets.dependencies import ManagedDataset
from app.features.uploads import service as uploads
from app.features.uploads.schemas import Upload, UploadOptions
from app.ingest import Draft, ReadOptions
from app.web.dependencies import CuratorKey, CurrentKey, CurrentService

router = APIRouter(prefix="/v1", tags=["uploads"])

# Described by hand, since FastAPI would read a declared body whole, and as its Content-Type says.
_FILE_BODY = {
    "requestBody": {
        "required": True,
        "description": "The file itself: CSV, xlsx, Parquet, JSON, JSON Lines, SPSS, Stata or SAS, "
        "compressed or not. Its format is told from its bytes, whatever the Content-Type.",
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    }
}
_PRIVATE = {"Cache-Control": "no-store"}


@router.put("/datasets/{dataset_id}/rows", openapi_extra=_FILE_BODY)
async def upload_rows(
    dataset: ManagedDataset,
    options: Annotated[UploadOptions, Query()],
    request: Request,
    response: Response,
    caller: CurrentKey,
    service: CurrentService,
) -> Upload:
    """Replace the rows, or open a period, all or nothing.

    Only their bin numbers are stored, and the values of columns that are `exact`.
    """
    response.headers.update(_PRIVATE)
    return await uploads.upload(service, caller, dataset, request, options)


@router.post("/schema-drafts", openapi_extra=_FILE_BODY, response_model_exclude_none=True)
async def draft_schema(
    _: CuratorKey,
    options: Annotated[ReadOptions, Query()],
    request: Request,
    response: Response,
    service: CurrentService,
) -> Draft:
    """Propose columns for a file. Nothing is stored."""
    response.headers.update(_PRIVATE)
    return await uploads.draft(service, request, options)
