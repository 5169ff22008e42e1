"""Previews and releases."""

from pathlib import Path
from typing import Annotated

import typer

from app.cli.client import amounts, display, figures, naming
from app.cli.client.connection import AsJson, Key, Url, connected
from quietcount import QuietcountError, Spending
from quietcount.client import DEFAULT_URL
from quietcount.workloads import has_amount


def plan(
    workload: naming.Registrable,
    dataset: naming.InDataset = None,
    period: naming.Period = None,
    epsilon: amounts.Epsilon = None,
    delta: amounts.Delta = None,
    share: amounts.Share = None,
    targets: amounts.Targets = None,
    target_rmse: amounts.TargetRmse = None,
    reuse: amounts.Reuse = False,
    estimator: amounts.Estimator = "auto",
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Preview a release's margins and cost. It spends nothing.

    With no amount, the preview is for the whole budget.
    """
    with connected(url, key, as_json) as server, display.progress("Planning") as progress:
        spending = _amount(epsilon, delta, share, targets, target_rmse)
        spending |= Spending(period=period, reuse=reuse, estimator=estimator)
        if naming.is_file(workload, dataset):
            report = naming.ReportFile.read(Path(workload))
            job = report.register(server, dataset, report.spending(spending)).first_plan(progress)
        else:
            job = naming.find_workload(server, workload, dataset).plan(
                progress=progress, **spending
            )
    if as_json:
        display.as_json(job)
        return
    facts = {"workload": job["workload_id"], "would spend": figures.cost(job)}
    # With targets, these averages are mostly of the queries that were meant to go unmeasured.
    if not job["targets"]:
        expected = "not ready" if job["forecast_pending"] else job["expected_rmse"]
        facts["expected error (RMSE)"] = expected
        facts["error of the unbiased answers"] = job["unbiased_rmse"]
        facts["error with independent noise"] = job["independent_rmse"]
    display.facts(facts)
    figures.show_margins(job["margins"])
    display.warn(job["warnings"])


def release(
    workload: naming.Registrable,
    dataset: naming.InDataset = None,
    period: naming.Period = None,
    epsilon: amounts.Epsilon = None,
    delta: amounts.Delta = None,
    share: amounts.Share = None,
    targets: amounts.Targets = None,
    target_rmse: amounts.TargetRmse = None,
    max_share: amounts.MaxShare = None,
    reuse: amounts.Reuse = False,
    estimator: amounts.Estimator = "auto",
    once: Annotated[
        bool | None,
        typer.Option(
            "--once/--again",
            help="Whether a repeat on the same rows shows the first release, or pays for another.",
            show_default="once with periods",
        ),
    ] = None,
    idempotency_key: Annotated[
        str | None, typer.Option(help="Running again with the same one spends nothing more.")
    ] = None,
    limit: display.Limit = 50,
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Spend budget on a workload, and print its answers."""
    with connected(url, key, as_json) as server, display.progress("Releasing") as progress:
        spending = _amount(epsilon, delta, share, targets, target_rmse)
        spending |= Spending(period=period, reuse=reuse, estimator=estimator)
        report = (
            naming.ReportFile.read(Path(workload)) if naming.is_file(workload, dataset) else None
        )
        spending = report.spending(spending) if report else spending
        if not has_amount(spending):
            raise QuietcountError(
                "Say what to spend: --share, --epsilon with --delta, --target or --target-rmse."
            )
        if report:
            asked = report.register(server, dataset, spending)
        else:
            asked = naming.find_workload(server, workload, dataset)
        made = asked.release(
            max_share=max_share,
            once=once,
            idempotency_key=idempotency_key,
            progress=progress,
            **spending,
        )
        job, page = made.details, made.page(limit=limit)
    if as_json:
        display.as_json(job | {"answers": page, "already_released": made.is_repeat})
        return
    spent = "spent before" if made.is_repeat else "spent"
    display.facts({"release": job["id"], "workload": job["workload_id"], spent: figures.cost(job)})
    figures.show_answers(page, job["id"], 0.95)
    if made.is_repeat:
        display.say("These rows already had this release, so nothing was spent. See --again.")
    display.warn(job["warnings"])


def _amount(
    epsilon: float | None,
    delta: float | None,
    share: float | None,
    targets: list[str] | None,
    target_rmse: float | None,
) -> Spending:
    parsed = [amounts.parse_target(text) for text in targets] if targets else None
    return Spending(
        epsilon=epsilon, delta=delta, share=share, targets=parsed, target_rmse=target_rmse
    )
