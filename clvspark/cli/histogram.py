"""`clvspark histogram`, which needs neither Spark nor Java."""

import argparse
import json
import logging
from collections.abc import Sequence
from dataclasses import replace

from clvspark.config.fields import argument, horizon, number, share
from clvspark.config.output import ReportSettings
from clvspark.errors import InputError, SettingsError
from clvspark.findings import Findings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, JSON or Excel: cohort, period, purchases, customers; or a column a period")
    add("--period", metavar="DURATION", help="the length of a period (default: what the file says, or else '1 year')")
    add("--spike", action="store_true", help="allow for extra customers with one purchase in the first period")
    add("--margin", default="1", metavar="M", help="the share of an order that is profit, such as 0.42 (default: 1)")
    add(
        "--spend",
        action="append",
        default=[],
        metavar="S",
        help="the mean order value, or COHORT=VALUE once a cohort (default: the column mean_order_value)",
    )
    add("--discount-rate", default="0.1", metavar="D", help="a year (default: 0.1)")
    add("--json", action="store_true", help="print a list with one object a cohort")
    add("--report", metavar="PAGE.html", help="also write a report with charts")
    add("--currency", default="", help="a sign or code for the amounts in the report, such as EUR")
    add("--sheet", help="read this sheet of a workbook (default: all that hold a histogram)")
    add("--decimal-mark", choices=("point", "comma"), help="needed only where the numbers leave it open")
    add("--encoding", help="needed only for a file in neither Unicode nor Windows-1252")


def execute(arguments: argparse.Namespace) -> None:
    period = None if arguments.period is None else argument("--period", arguments.period, horizon)
    margin = argument("--margin", arguments.margin, share)
    discount = argument("--discount-rate", arguments.discount_rate, share)
    spend = _spend(arguments.spend)

    from clvspark.histogram.model import HistogramModel
    from clvspark.histogram.overview import as_text, overview, spend_by_cohort
    from clvspark.histogram.reading.sources import load_histograms

    log = logging.getLogger("clvspark")
    options = {"sheet": arguments.sheet, "decimal_mark": arguments.decimal_mark, "encoding": arguments.encoding}
    tables = load_histograms(
        arguments.file, warn=Findings(lambda code, text, *_: log.warning("%s", text)).warn, **options
    )
    for label, value in spend_by_cohort(list(tables), spend, "--spend").items():
        tables[label] = replace(tables[label], mean_order_value=value)
    model = HistogramModel(arguments.spike, period)
    fits = model.fit_cohorts(tables)
    if all(fit.status == "failed" for fit in fits.values()):
        label, fit = next(iter(fits.items()))
        cause = f"Cohort {label!r}: {fit.message}."
        raise InputError(f"No cohort can be fitted. {cause}" if len(fits) > 1 else cause)
    cohorts = [overview(model, fit, tables[label], margin, discount) for label, fit in fits.items()]
    if arguments.report:
        from clvspark.histogram.plots import write_histogram_report

        look = ReportSettings(currency=arguments.currency)
        log.info("The report is in %s", write_histogram_report(arguments.report, fits, tables, cohorts, look))
    if not arguments.json:
        print(as_text(cohorts))
        return
    print(json.dumps(cohorts, indent=2, allow_nan=False))
    for cohort in cohorts:
        for warning in cohort["warnings"]:
            log.warning("%s: %s.", cohort["cohort"], warning)


def _spend(given: Sequence[str]) -> float | dict[str, float] | None:
    # A label such as `>=50` may itself hold the sign.
    pairs = [(label.strip(), value) for label, _, value in (text.rpartition("=") for text in given)]
    spends = {label: argument("--spend", value, number(0)) for label, value in pairs}
    if len(spends) < len(pairs) or ("" in spends and len(spends) > 1):
        raise SettingsError(
            f"--spend is given as {', '.join(given)}, which leaves open whose value is which. Give one value for all "
            "cohorts, or COHORT=VALUE once for each."
        )
    return spends.get("", spends or None)
