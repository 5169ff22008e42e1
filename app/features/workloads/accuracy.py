"""What a plan says about accuracy: the price of its targets, its margins and its warnings."""

from dataclasses import asdict, dataclass
from fractions import Fraction

from app.core import mechanism
from app.core.errors import Refusal
from app.core.knowledge import TopUp
from app.core.mechanism import FitSummary
from app.core.privacy.accounting import Accountant, Cost, shortest_decimal
from app.core.workload.cautions import query_cautions
from app.core.workload.pivots import Errors
from app.core.workload.statistics.ratios import FEWEST_ERRORS
from app.core.workload.targets import Accuracy, Bottleneck, Target
from app.features.workloads.specs import mu_squared_for, plan_spec
from app.store.tables.datasets import DatasetRecord
from app.store.tables.workloads import PlanRecord

# Whole-number noise scales leave a variance up to a few millionths above the one planned.
_HEADROOM = 1 + 1e-5


@dataclass(frozen=True)
class Pooled:
    """What a plan with `reuse` would measure, and the errors without and with it."""

    top_up: TopUp
    rmse: float
    before: Errors
    after: Errors


class Planned:
    """Refuses targets that make no sense for the workload."""

    def __init__(
        self, plan: PlanRecord, dataset: DatasetRecord, workload: mechanism.Workload
    ) -> None:
        self._plan, self._dataset, self._workload = plan, dataset, workload
        targets = [Target(**each) for each in plan.targets or ()]
        self._accuracy = Accuracy(workload, plan.max_rows, targets)
        self.limits = self._accuracy.limits() if targets else None

    def fresh_mu_squared(self, summary: FitSummary) -> Fraction:
        """What the plan's target takes with no earlier release. Rounds up."""
        if self.limits is None:
            assert self._plan.target_rmse is not None
            return mu_squared_for(self._plan.target_rmse, self._dataset, summary)
        excess = max(summary.unit_errors[key] / limit for key, limit in self.limits.items())
        return Fraction((excess * self._dataset.rows_per_person) ** 2 * _HEADROOM)

    def record(self, summary: FitSummary, pooled: Pooled | None, spent: Cost) -> None:
        """Prices the plan, and stores its margins. Refuses a target that no ε can reach."""
        plan, accuracy, accountant = self._plan, self._accuracy, self._dataset.accountant
        limits = self.limits
        if pooled is not None:
            plan.pooled_rmse = pooled.rmse
            plan.weights = list(pooled.top_up.weights) if pooled.top_up.weights else None
            if pooled.top_up.mu_squared:
                limits = dict(pooled.top_up.error_limits or ()) or None
        plan.error_limits = limits
        if plan.by_target:
            self._price(summary, pooled)
        assert plan.cost is not None
        spec = plan_spec(plan, self._dataset)
        errors = pooled.after if pooled else mechanism.planned_errors(self._workload, summary, spec)
        plan.margins = [margin.model_dump() for margin in accuracy.margins(errors)]
        warnings = accuracy.withheld(errors, FEWEST_ERRORS) + accuracy.untargeted()
        left = accountant.largest_share((Fraction(1), spent))
        if plan.bottleneck and (share := accountant.share_of(plan.cost)) > left:
            warnings.append(
                f"These targets need {float(share) * 100:.4g}% of the budget, which is more than "
                f"is left. {advice(Bottleneck(**plan.bottleneck), accountant, float(left))}"
            )
        plan.warnings = [*query_cautions(self._workload), *warnings]

    def _price(self, summary: FitSummary, pooled: Pooled | None) -> None:
        accountant, bottleneck = self._dataset.accountant, None
        needed = pooled.top_up.mu_squared if pooled else self.fresh_mu_squared(summary)
        if self.limits and pooled and pooled.top_up.error_limits:
            bottleneck = self._accuracy.bottleneck(pooled.before, pooled.after, float(needed))
        elif self.limits and not pooled:
            unit_mu_squared = self._dataset.rows_per_person**2
            bottleneck = self._accuracy.bottleneck({}, summary.unit_errors, unit_mu_squared)
        self._plan.bottleneck = asdict(bottleneck) if bottleneck else None
        try:
            self._plan.price_at(accountant.cost_of_noise(needed) if needed else Cost())
        except Refusal as refusal:
            if bottleneck is None:
                raise
            raise Refusal(
                f"No budget can meet these targets. {advice(bottleneck, accountant, 1)}",
                refusal.code,
                bottleneck.field,
            ) from None


def advice(bottleneck: Bottleneck, accountant: Accountant, share: float) -> str:
    """Which target is at fault, and what it could have for a share of the budget."""
    part = shortest_decimal(share)
    cost = accountant.cost_of_share(part) if part >= accountant.least_share() else Cost()
    return bottleneck.explain(float(cost.mu_squared), f"{share * 100:.4g}% of the budget")
