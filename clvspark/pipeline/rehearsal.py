"""Finding out before any work what would stop a command in its middle, and which of its settings it will not use."""

from collections.abc import Sequence

from clvspark.config import needs
from clvspark.config.effects import warn_of_idle
from clvspark.config.fields import RUN
from clvspark.config.model import AUTO
from clvspark.engines.faults import job_errors
from clvspark.engines.protocol import Session
from clvspark.findings import ignore
from clvspark.pipeline.runs import Run
from clvspark.store.snapshot import Snapshot
from clvspark.store.tables.aggregates import COHORT_HISTOGRAMS, CUSTOMER_SUMMARY
from clvspark.store.tables.catalog import TABLES


def rehearse(run: Run, stages: Sequence[str], had_session: bool) -> None:
    settings, backend = run.settings, run.warehouse.backend
    of_customers = settings.input.kind == "transactions"
    with job_errors():
        first = CUSTOMER_SUMMARY if of_customers else COHORT_HISTOGRAMS
        if stages and stages[0] not in ("aggregate", "validate") and backend.version(first) is None:
            Snapshot(backend, ignore).require(first)
        backend.require_writable(list(TABLES.values()))
        if "report" in stages:
            run.report_path()
        if of_customers and {"aggregate", "fit"} <= set(stages):
            _read_small_inputs(run, stages)
    unmet = [needs.HOLDOUT] if "fit" in stages and "validate" not in stages and settings.model.family != AUTO else []
    if run.spark is None or (had_session and not _has_all(run.spark, settings.spark)):
        unmet.append(needs.OWN_SESSION)
    warn_of_idle(settings, RUN, run.warn, unmet)


def _read_small_inputs(run: Run, stages: Sequence[str]) -> None:
    from clvspark.pipeline.stages import rehearse_fit  # SciPy is slow to import, and `aggregate` alone needs none.
    from clvspark.pipeline.stored import open_covariates
    from clvspark.planning.inputs import PlanningInputs

    rehearse_fit(run.settings, open_covariates(run))
    if "score" in stages:
        PlanningInputs.read(run.settings, run.spark)


def _has_all(spark: Session, conf: dict[str, str]) -> bool:
    try:
        return all(spark.conf.get(name) == value for name, value in conf.items())
    except Exception:  # A setting that is not set, or that the platform hides.
        return False
