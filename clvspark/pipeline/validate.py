"""The validate stage: transactions to the validation tables. It reads and changes none of the others."""

from __future__ import annotations

from clvspark.pipeline.holdout import validated
from clvspark.pipeline.runs import Run


def validate(run: Run) -> None:
    with run.stage("validate") as record, validated(run, run.settings, record) as result:
        record.customers = int(result.table().loc["customers"].iloc[0])
        run.add_overview(result.lines())
