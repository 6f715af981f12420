"""The main figures of each cohort of a table, as plain values and as text."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from clvspark.errors import SettingsError
from clvspark.histogram.estimates import family_of, spike_ratio_test
from clvspark.histogram.fitted import FittedHistogramModel
from clvspark.histogram.model import HistogramModel
from clvspark.histogram.reading.tables import CohortHistogram

SPIKE_LEVEL = 0.01
_NO_FIGURES = ("purchase_rate", "dropout_rate", "det", "det_std_error", "clv", "clv_with_first")


def spend_by_cohort(
    cohorts: Sequence[str], spend: float | Mapping[str, float] | None, setting: str
) -> Mapping[str, float]:
    """From one order value for all cohorts, or from values for those that are named."""
    by_cohort = {} if spend is None else spend if isinstance(spend, Mapping) else dict.fromkeys(cohorts, spend)
    if unknown := [label for label in by_cohort if label not in cohorts]:
        known = ", ".join(repr(label) for label in cohorts[:20])
        raise SettingsError(f"{setting} names the cohort {unknown[0]!r}, which does not exist. Choose from: {known}.")
    return by_cohort


def spike_evidence(model: HistogramModel, fit: FittedHistogramModel, table: CohortHistogram) -> dict[str, float] | None:
    """The test of the spike, if the table can identify one. Costs the one fit that is not there yet."""
    if fit.status == "failed" or family_of(True).unidentified(table.cells):
        return None
    other = replace(model, spike=not model.spike).fit(table)
    if other.status == "failed":
        return None
    plain, spiked = (other, fit) if model.spike else (fit, other)
    return asdict(spike_ratio_test(plain._estimate, spiked._estimate, table.cells, fit.period.weeks, model.seed))


def doubts(fit: FittedHistogramModel, test: Mapping[str, float] | None, discount: float, switch: str) -> list[str]:
    """What a reader must know before using this cohort's value. `switch` is how the user turns the spike on."""
    found = [fit.message] if fit.message else []
    if test and not fit.spike and test["p_value"] < SPIKE_LEVEL:
        found.append(
            "the first period has more customers with one purchase than the model explains, which distorts the "
            f"value; use {switch}"
        )
    if fit.status != "failed" and fit.det(discount) == math.inf:
        found.append("undiscounted, the lifetime has no finite value; use a positive discount rate")
    return found


def overview(
    model: HistogramModel, fit: FittedHistogramModel, table: CohortHistogram, margin: float, discount: float
) -> dict[str, Any]:
    """One cohort's figures, fit for JSON: what is unknown or infinite is None."""
    test = spike_evidence(model, fit, table)
    names = ("cohort", "status", "message", "customers", "periods", "params", "std_errors", "log_likelihood")
    figures = {name: getattr(fit, name) for name in names} | dict.fromkeys(_NO_FIGURES)
    figures |= {"period": str(fit.period), "spend": fit.mean_order_value, "margin": margin}
    figures |= {"annual_discount_rate": discount, "spike_test": test}
    figures["warnings"] = doubts(fit, test, discount, "--spike")
    if fit.status != "failed":
        figures |= _values(fit, table, margin, discount)
    return dict(_finite(figures))


def _values(fit: FittedHistogramModel, table: CohortHistogram, margin: float, discount: float) -> dict[str, Any]:
    errors, money = fit.period_errors(table), (None, margin, discount)
    figures: dict[str, Any] = {
        "purchase_rate": fit.purchase_rate,
        "dropout_rate": fit.dropout_rate,
        "mean_lifetime": fit.mean_lifetime(),
        "median_lifetime": fit.median_lifetime(),
        "det": fit.det(discount),
        "det_std_error": fit.det_std_error(discount),
        "error": float(errors["error"].mean()),
        "by_period": errors.to_dict("records"),
    }
    if fit.mean_order_value is not None:
        figures |= {"clv": fit.clv(*money), "clv_with_first": fit.clv_with_first(*money)}
    if errors["period"].max() == len(errors):
        figures["observed"] = asdict(fit.observed_value(table, *money))
    if figures["det"] < math.inf:
        figures["distribution"] = fit.value_distribution(*money).to_dict()
    return figures


def _finite(part: object) -> Any:
    if isinstance(part, dict):
        return {key: _finite(value) for key, value in part.items()}
    if isinstance(part, list):
        return [_finite(value) for value in part]
    return None if isinstance(part, float) and not math.isfinite(part) else part


# A line of the text: its heading, the keys that lead to its figure, the format, and the keys of a standard error.
_LINES: tuple[tuple[str, str, str, str], ...] = (
    ("status", "status", "", ""),
    ("customers", "customers", ",", ""),
    ("periods", "periods", "", ""),
    ("length of a period", "period", "", ""),
    *((name, f"params {name}", ".4g", f"std_errors {name}") for name in ("r", "alpha", "s", "beta", "pi")),
    ("log-likelihood", "log_likelihood", ".3f", ""),
    ("spike: likelihood ratio", "spike_test statistic", ".1f", ""),
    ("spike: p-value", "spike_test p_value", ".4f", ""),
    ("error of the fitted counts", "error", ".1%", ""),
    ("purchases a period while alive", "purchase_rate", ".4g", ""),
    ("dropout rate a period", "dropout_rate", ".4g", ""),
    ("mean lifetime, periods", "mean_lifetime", ",.2f", ""),
    ("median lifetime, periods", "median_lifetime", ",.2f", ""),
    ("discounted purchases (DET)", "det", ",.3f", "det_std_error"),
    ("  in the observed periods", "observed det", ",.3f", ""),
    ("  which fall short by", "observed shortfall", ".1%", ""),
    ("  std. dev. across customers", "distribution discounted_purchases std", ",.3f", ""),
    ("order value", "spend", ",.2f", ""),
    ("CLV", "clv", ",.2f", ""),
    ("  median customer", "distribution clv 50%", ",.2f", ""),
    ("  95th percentile", "distribution clv 95%", ",.2f", ""),
    ("CLV with the first purchase", "clv_with_first", ",.2f", ""),
)
_COHORTS_ACROSS = 4


def as_text(cohorts: Sequence[Mapping[str, Any]]) -> str:
    """The figures with a column a cohort, then the assumptions and the warnings."""
    blocks = [_table(cohorts[start : start + _COHORTS_ACROSS]) for start in range(0, len(cohorts), _COHORTS_ACROSS)]
    first = cohorts[0]
    notes = [
        f"Margin {100 * first['margin']:g}%, discounted at {100 * first['annual_discount_rate']:g}% a year. Standard "
        "errors are in brackets; alpha and beta are in periods."
    ]
    if any(cohort["spend"] is None for cohort in cohorts):
        notes.append("For a CLV in money, give the mean order value with --spend.")
    notes += [f"{cohort['cohort']}: {warning}." for cohort in cohorts for warning in cohort["warnings"]]
    return "\n\n".join([*blocks, "\n".join(textwrap.fill(note, 100, subsequent_indent="  ") for note in notes)])


def _table(cohorts: Sequence[Mapping[str, Any]]) -> str:
    rows = [["cohort", *(cohort["cohort"] for cohort in cohorts)]]
    for heading, keys, form, error_keys in _LINES:
        cells = []
        for cohort in cohorts:
            figure, error = _at(cohort, keys), _at(cohort, error_keys) if error_keys else None
            cells.append("-" if figure is None else format(figure, form) + (f" ({error:.3g})" if error else ""))
        if set(cells) != {"-"}:
            rows.append([heading, *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        row[0].ljust(widths[0])
        + "".join(cell.rjust(width + 3) for cell, width in zip(row[1:], widths[1:], strict=True))
        for row in rows
    )


def _at(figures: Any, keys: str) -> Any:
    for key in keys.split():
        figures = (figures or {}).get(key)
    return figures
