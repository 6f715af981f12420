"""`clvspark survivors`, which needs neither Spark nor Java."""

import argparse
import json

from clvspark.config import model
from clvspark.config.fields import argument, number, share, whole
from clvspark.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, JSON or Excel: cohort, period, customers; or a column or a row a cohort")
    add("--period", required=True, metavar="DURATION", help="the time between renewals, such as '1 month'")
    add("--family", choices=("sbg", "bdw"), default="sbg", help="bdw lets a subscriber's risk change (default: sbg)")
    add("--pooling", choices=("none", "partial", "complete"), default="none", help="of the cohorts (default: none)")
    add("--periods", default="12", metavar="N", help="how many renewals to show (default: 12)")
    add("--price", metavar="P", help="a payment, for the value of a subscriber")
    add("--margin", default="1", metavar="M", help="the share of a payment that is profit, such as 0.7 (default: 1)")
    add("--discount-rate", default="0.1", metavar="D", help="a year (default: 0.1)")
    add("--json", action="store_true", help="print a list with one object a cohort")


def execute(arguments: argparse.Namespace) -> None:
    period, periods = (
        argument("--period", arguments.period, model.period),
        argument("--periods", arguments.periods, whole(0, 10_000)),
    )
    discount, margin = (
        argument("--discount-rate", arguments.discount_rate, share),
        argument("--margin", arguments.margin, share),
    )
    price = None if arguments.price is None else argument("--price", arguments.price, number(0))

    from clvspark.valuation.scheduled import SBG, BdW

    fits = (SBG if arguments.family == "sbg" else BdW)(period).fit_survivors(arguments.file, pooling=arguments.pooling)
    if fits.pooled.status == "failed":
        why = fits.pooled.message.partition("; check model.period")[0]
        raise InputError(f"{arguments.file} cannot be fitted: {why}. Check the table, or give it more periods.")
    found = []
    for label in fits.cohorts or ["all"]:
        fit = fits.for_cohort(label)
        table = fit.retention(periods, annual_discount_rate=discount)
        if price is not None:
            table["clv"] = margin * price * table["discounted_remaining_periods"]
        own: dict[str, object] = {
            "cohort": label,
            "family": fit.family,
            "model_source": fit.source,
            "status": fit.status,
        }
        own |= {"message": fit.message, "params": fit.params, "log_likelihood": fit.log_likelihood}
        found.append(own | {"retention": json.loads(table.to_json(orient="records"))})
        if not arguments.json:
            stand_in = "The cohort has too few periods, so this is the model of all." * (
                fit is fits.pooled and label != "all"
            )
            shown = table.to_string(index=False, float_format="{:.3f}".format, na_rep="-")
            print("\n".join(filter(None, [f"{label}: {fit!r}", stand_in, fit.message, shown])), end="\n\n")
            if table["remaining_periods"].isna().any():
                print("Some stay so long that remaining_periods has no bound. Use the discounted figure.\n")
    if arguments.json:
        print(json.dumps(found, indent=2))
