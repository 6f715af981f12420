"""`clv.Calibrated`: the default model, for use step by step."""

from __future__ import annotations

import inspect
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from clvspark.calibration.findings import warn_of_model
from clvspark.calibration.fitting import calibrate
from clvspark.calibration.model import CalibratedModel
from clvspark.config.effects import warn_of_idle
from clvspark.config.fields import FIT, build
from clvspark.config.model import CALIBRATED
from clvspark.config.settings import Settings
from clvspark.customers.base import CustomerBase, customer_base
from clvspark.customers.covariates.attach import warn_of_unused_tables
from clvspark.engines.protocol import Frame
from clvspark.errors import InputError, SettingsError
from clvspark.findings import warn_caller
from clvspark.public import completed, public
from clvspark.valuation.fitter import Fitter
from clvspark.valuation.models import Estimator, PurchaseModel

_COHORTS = ("pooling", "min_customers", "min_age")


class Calibrated:
    """The default model: the Pareto/NBD of each cohort, with what the log shows of its calendar, activity and orders.

    It values orders too, so it needs no spend model.

    Parameters
    ----------
    minimum_churn : float or str
        The share of the remaining customers who are assumed to leave each year, at the least.
    closed : str or list
        Days on which nobody could buy or the rows were lost, as in "2024-07-01 to 2024-09-30".
    spend_covariates : str or list of str
        Static covariates on the value of an order. With any, the Gamma-Gamma model values the orders.
    spend_penalty : float
        This multiple of the sum of their squared coefficients is taken off the log-likelihood.

    Examples
    --------
    >>> import clvspark as clv
    >>> base = clv.customer_base(clv.simulate_orders(1000), cohort_period="quarter")
    >>> model = clv.Calibrated(minimum_churn=0.2).fit(base)
    >>> model.summary().table.index.tolist()
    ['r', 'alpha', 's', 'beta']
    >>> bool(model.predict(base, margin=0.3)["clv"].min() > 0)
    True
    """

    @public(PurchaseModel.__init__, ["correlation"])
    def __init__(
        self,
        *,
        minimum_churn: float | str = 0.15,
        closed: str | Sequence[Any] = (),
        spend_covariates: str | Sequence[str] = (),
        spend_penalty: float = 0.0,
        **options: Any,
    ) -> None:
        covariates = {name: options.pop(name, None) for name in ("seasons", "categorical")}
        model = options | {"family": CALIBRATED, "spend_covariates": spend_covariates, "spend_penalty": spend_penalty}
        self._sections = {"model": model, "covariates": covariates, "value": {"minimum_churn": minimum_churn}}
        self._closed = build(Settings, self._sections | {"input": {"closed": closed}}).input.closed

    @public(Estimator.fit_cohorts, ["time_unit", "weights"])
    def fit(self, base: CustomerBase | Frame | str | os.PathLike[str], **options: Any) -> CalibratedModel:
        """Learn the calibration from the base's sample, and fit each cohort.

        Parameters
        ----------
        base : CustomerBase, DataFrame or path
            From `customer_base`; or a log, which is then read with that function's defaults.

        Returns
        -------
        CalibratedModel
        """
        if {"frequency", "recency"} <= set(getattr(base, "columns", ())):
            raise InputError(
                "This is a summary, and the calibrated model learns from single purchases too. Pass "
                "`clv.customer_base(orders)`, which takes the keywords of `summarize`."
            )
        base = base if isinstance(base, CustomerBase) else customer_base(base)
        covariates, cohorts = options.pop("covariates", None), {name: options.pop(name, None) for name in _COHORTS}
        settings = build(Settings, self._sections | {"model": self._sections["model"] | options, "cohorts": cohorts})
        settings = replace(settings, input=replace(base.settings.input, closed=self._closed), time_unit=base.time_unit)
        if faults := settings.conflicts():
            raise SettingsError(faults[0])
        model = calibrate(Fitter(base, settings, covariates))
        warn_of_model(model, base.summary, warn_caller)
        warn_of_idle(settings, FIT, warn_caller)
        warn_of_unused_tables(covariates, settings.model.covariates, warn_caller)
        return model


Calibrated.__doc__ = completed(
    Calibrated.__doc__, PurchaseModel.__doc__, list(inspect.signature(Calibrated).parameters)
)
