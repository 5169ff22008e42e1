"""Puts the features together as one ASGI application."""

from importlib.metadata import version

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline

from app.features.datasets import routes as datasets
from app.features.history import routes as history
from app.features.keys import routes as keys
from app.features.ledger import grant_routes as grants
from app.features.ledger import routes as ledger
from app.features.links import routes as links
from app.features.links import shared_routes as shared
from app.features.releases import answer_routes as answers
from app.features.releases import erasure
from app.features.releases import routes as releases
from app.features.sql import routes as sql
from app.features.uploads import routes as uploads
from app.features.workloads import amendment
from app.features.workloads import routes as workloads
from app.server import health
from app.server.console import mount_console
from app.server.gate import Gate
from app.server.head import Head
from app.server.metrics import Metrics
from app.server.observation import Observer
from app.server.prefix import Prefix
from app.web import openapi, problems
from app.web.bodies import Turns
from app.web.service import Service

_FEATURES = (
    health,
    answers,
    sql,
    keys,
    datasets,
    amendment,
    erasure,
    grants,
    uploads,
    ledger,
    workloads,
    releases,
    history,
    links,
    shared,
)
_DESCRIPTION = """\
Differentially private answers about small tables.

Declare a **dataset** and upload its rows. Register a **workload** of queries, and preview its
error and cost with a free **plan**. Then spend budget on a **release**, and read its answers as
often as you like.
"""


def create_app(service: Service) -> FastAPI:
    """The API. It connects to nothing until the first request, and runs no jobs itself."""
    app = FastAPIOffline(
        title="Quietcount",
        version=version("quietcount"),
        description=_DESCRIPTION,
        redoc_url=None,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        # Traces would carry request bodies and exception messages out of the process.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.service = service
    app.state.turns = Turns()
    app.state.metrics = Metrics(service.database, service.settings.worker_lease_seconds)
    for feature in _FEATURES:
        app.include_router(feature.router)
    mount_console(app)
    problems.install(app)
    openapi.install(app)
    # The last one added sees a request first.
    app.add_middleware(Head)
    app.add_middleware(Gate, service=service)
    app.add_middleware(Observer, metrics=app.state.metrics)
    if service.settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=service.settings.cors_origins,
            allow_methods=["*"],
            allow_headers=["Authorization", "Idempotency-Key", "If-None-Match", "X-Request-ID"],
            expose_headers=["ETag", "Location", "Retry-After", "X-Request-ID", "X-Release-ID"],
        )
    app.add_middleware(Prefix, prefix=service.settings.path_prefix)
    return app
