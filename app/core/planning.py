"""From a goal to the release that meets it: what to measure, its price and its margins.

Nothing here depends on rows or on noisy values.
"""

from dataclasses import dataclass
from decimal import Context
from fractions import Fraction
from math import inf

from app.core import mechanism
from app.core.errors import Refusal
from app.core.goals import Goal, Margins, Recipe, Rmse, Spend, targets_of
from app.core.knowledge import Forecast, Knowledge, TopUp, top_up_to_limits, top_up_to_rmse
from app.core.knowledge.topping_up import FitOf
from app.core.mechanism import Estimator, FitSummary, Spec, Workload
from app.core.privacy.accounting import Accountant, Cost, shortest_decimal
from app.core.workload.cautions import query_cautions
from app.core.workload.statistics.ratios import FEWEST_ERRORS
from app.core.workload.targets import Accuracy, Bottleneck, Margin

_WIDE = Context(prec=80)  # every ε is a decimal, or a product of two, so dividing is exact
# Whole-number noise scales leave a variance up to a few millionths above the one planned.
_HEADROOM = 1 + 1e-5


@dataclass(frozen=True)
class Reusable:
    """What earlier releases say, and a way to fit the measurements that might add to it."""

    knowledge: Knowledge
    fit_of: FitOf


@dataclass(frozen=True)
class PlannedRelease:
    recipe: Recipe
    stages: int
    margins: list[Margin]
    warnings: list[str]


@dataclass(frozen=True)
class Planner:
    """Plans releases of one dataset, for one estimator."""

    accountant: Accountant
    max_rows: int
    rows_per_person: int
    estimator: Estimator

    def spec(self, goal: Goal, cost: Cost) -> Spec:
        """What the mechanism is told of a release for this goal, at this price."""
        return Spec(
            mu_squared=cost.mu_squared,
            epsilon=_WIDE.divide(cost.epsilon.numerator, cost.epsilon.denominator),
            max_rows=self.max_rows,
            rows_per_person=self.rows_per_person,
            estimator=self.estimator,
            by_target=not isinstance(goal, Spend),
            by_margins=isinstance(goal, Margins),
        )

    def plan(
        self, workload: Workload, goal: Goal, known: Reusable | None, summary: FitSummary
    ) -> PlannedRelease:
        """Refuses a goal that no ε can reach.

        `summary` is of the fit that a release for this goal would use if nothing were known.
        """
        accuracy = Accuracy(workload, self.max_rows, targets_of(goal))
        limits, bottleneck = accuracy.limits(), None
        fresh = self._fresh_mu_squared(goal, limits, summary)
        if known is None:
            if limits:
                bottleneck = accuracy.bottleneck({}, summary.unit_errors, self.rows_per_person**2)
            cost = self._price(goal, fresh, bottleneck)
            errors = mechanism.planned_errors(workload, summary, self.spec(goal, cost))
            recipe = Recipe(cost, error_limits=limits or None, bottleneck=bottleneck)
        else:
            forecast = Forecast(known.knowledge, workload, self.max_rows, self.rows_per_person)
            top_up, most_rmse = TopUp(fresh), inf
            if isinstance(goal, Rmse):
                top_up = top_up_to_rmse(forecast, goal.rmse, fresh, known.fit_of)
                most_rmse = goal.rmse
            elif isinstance(goal, Margins):
                top_up = top_up_to_limits(forecast, limits, fresh, known.fit_of)
            after = top_up.outcome(forecast, known.fit_of)
            errors = forecast.errors(after)
            if top_up.mu_squared and top_up.error_limits:
                before = forecast.errors(known.knowledge)
                bottleneck = accuracy.bottleneck(before, errors, float(top_up.mu_squared))
            cost = self._price(goal, top_up.mu_squared, bottleneck)
            recipe = Recipe(
                cost,
                weights=list(top_up.weights or ()) or None,
                error_limits=dict(top_up.error_limits or ()) or None,
                pooled_rmse=min(forecast.rmse(forecast.variances(after)), most_rmse),
                bottleneck=bottleneck,
            )
        warnings = query_cautions(workload) + accuracy.withheld(errors, FEWEST_ERRORS)
        warnings += accuracy.untargeted()
        stages = mechanism.stage_count(workload, self.spec(goal, cost))
        return PlannedRelease(recipe, stages, accuracy.margins(errors), warnings)

    def _fresh_mu_squared(
        self, goal: Goal, limits: dict[str, float], summary: FitSummary
    ) -> Fraction:
        """What the goal takes with no earlier release. Rounds up."""
        if isinstance(goal, Spend):
            return goal.cost.mu_squared
        if isinstance(goal, Rmse):
            return goal.mu_squared(summary.unit_rmse, self.rows_per_person)
        excess = max(summary.unit_errors[key] / limit for key, limit in limits.items())
        return Fraction((excess * self.rows_per_person) ** 2 * _HEADROOM)

    def _price(self, goal: Goal, mu_squared: Fraction, bottleneck: Bottleneck | None) -> Cost:
        if isinstance(goal, Spend):
            return goal.cost
        try:
            return self.accountant.cost_of_noise(mu_squared) if mu_squared else Cost()
        except Refusal as refusal:
            if bottleneck is None:
                raise
            raise Refusal(
                f"No budget can meet these targets. {advice(bottleneck, self.accountant, 1)}",
                refusal.code,
                bottleneck.field,
            ) from None


def advice(bottleneck: Bottleneck, accountant: Accountant, share: float) -> str:
    """Which target is at fault, and what it could have for a share of the budget."""
    part = shortest_decimal(share)
    cost = accountant.cost_of_share(part) if part >= accountant.least_share() else Cost()
    return bottleneck.explain(float(cost.mu_squared), f"{share * 100:.4g}% of the budget")
