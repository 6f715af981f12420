"""The public classes for customers who do not buy at random times: regular buyers, periodic buyers and subscribers."""

from typing import Any

from clvspark.engines.protocol import Frame
from clvspark.errors import SettingsError
from clvspark.io.survivors import survivors_as_summary
from clvspark.models.subscriptions import SBGFamily
from clvspark.public import public
from clvspark.timeunits import Length
from clvspark.valuation.cohort_fits import CohortFits
from clvspark.valuation.models import PurchaseModel

_NOT_OFFERED = ("correlation", "seasons")
_OF_PURCHASES = ("purchase_covariates", "equal_covariates", "purchase_penalty")


class MBGCNBD(PurchaseModel):
    """The MBG/CNBD-k model (Reutterer, Platzer and Schröder 2021), for customers who buy at fairly even intervals.

    It is `MBGNBD` with Erlang-`k` gaps between purchases: the larger `k`, the more regular they are, and the sooner a
    silence means that the customer has left. It needs a summary from `summarize(..., family="mbg_cnbd")`.

    Parameters
    ----------
    k : int, optional
        From 1 to 12. By default the likelihood chooses it.

    Examples
    --------
    >>> import clvspark as clv
    >>> summary = clv.summarize(clv.simulate_orders(2000), family="mbg_cnbd")
    >>> clv.MBGCNBD().fit(summary).params["k"]
    1.0
    """

    _family = "mbg_cnbd"

    @public(PurchaseModel.__init__, _NOT_OFFERED)
    def __init__(self, k: int | None = None, **options: Any) -> None:
        self._options = {"k": k}
        super().__init__(**options)


class BGBB(PurchaseModel):
    """The BG/BB model (Fader, Hardie and Shang 2010), for one chance to buy in each period, as with yearly donors.

    A customer's chance of buying in a period is beta-distributed with shapes `alpha` and `beta`, and that of leaving
    with `gamma` and `delta`. The log may be dated by period alone.

    Parameters
    ----------
    period : str or timedelta
        Such as "1 year", "1 quarter" or "1 month". Periods are those of the calendar.

    Examples
    --------
    >>> import pandas as pd
    >>> import clvspark as clv
    >>> model = clv.BGBB("1 year").with_params({"alpha": 1.204, "beta": 0.75, "gamma": 0.657, "delta": 2.783}, "year")
    >>> donor = pd.DataFrame({"frequency": [6], "recency": [6], "age": [6]})
    >>> model.predict(donor, "5 years", time_unit="year")["expected_purchases"].round(2).tolist()
    [3.75]
    """

    _family = "bg_bb"

    @public(PurchaseModel.__init__, _NOT_OFFERED)
    def __init__(self, period: Length, **options: Any) -> None:
        self._options = {"period": period}
        super().__init__(**options)


class SBG(PurchaseModel):
    """The sBG model of subscriptions (Fader and Hardie 2007), on a log of payments or a table of survivors.

    Each subscriber has a constant chance of leaving at a renewal, which is beta-distributed with shapes `gamma` and
    `delta`. Those most likely to leave go first, so a cohort's retention rises with time.

    Parameters
    ----------
    period : str or timedelta
        The time between renewals, such as "1 month".

    Examples
    --------
    >>> import clvspark as clv
    >>> model = clv.SBG("1 year").with_params({"gamma": 0.704, "delta": 1.182})
    >>> model.retention(3)["retention"].round(2).tolist()
    [nan, 0.63, 0.76, 0.82]
    """

    _family = "sbg"

    @public(PurchaseModel.__init__, (*_NOT_OFFERED, *_OF_PURCHASES))
    def __init__(self, period: Length, **options: Any) -> None:
        self._options = {"period": period}
        super().__init__(**options)

    @public(PurchaseModel.fit, ("covariates", "time_unit", "weights", "execution"))
    def fit_survivors(self, table: Frame | str, *, pooling: str = "none", **options: Any) -> CohortFits:
        """Fit a table of how many subscribers were left after each period.

        Parameters
        ----------
        table : DataFrame or path
            The columns `period`, `customers` and optionally `cohort`; or a column of periods and one for each cohort;
            or a column `cohort` and one for each period. Each cohort's first number is its size at the start.
        pooling : {"none", "partial", "complete"}
            As for `fit_cohorts`.

        Returns
        -------
        CohortFits

        Examples
        --------
        >>> import pandas as pd
        >>> import clvspark as clv
        >>> table = pd.DataFrame({"year": range(8), "regular": [1000, 631, 468, 382, 326, 289, 262, 241]})
        >>> round(clv.SBG("1 year").fit_survivors(table).cohorts["regular"].params["gamma"], 3)
        0.704
        """
        assert isinstance(family := self._specification.family, SBGFamily)
        if self._specification.kinds:
            raise SettingsError("A table of survivors has no covariates. Make each group a cohort of the table.")
        summary = survivors_as_summary(table, family.length.weeks)
        return self.fit_cohorts(
            summary, pooling=pooling, weights="customers", min_customers=1, min_age="1 hour", **options
        )


class BdW(SBG):
    """The BdW model (Fader, Hardie, Liu, Davin and Steenburgh 2018): `SBG` with a risk that changes over time.

    With `c` above 1 a subscriber's own chance of leaving grows, and below 1 it shrinks.

    Parameters
    ----------
    period : str or timedelta
        The time between renewals, such as "1 month".

    Examples
    --------
    >>> import pandas as pd
    >>> import clvspark as clv
    >>> table = pd.DataFrame({"period": range(5), "customers": [1000, 869, 743, 653, 593]})
    >>> round(clv.BdW("1 year").fit_survivors(table).pooled.params["c"], 2)
    1.58
    """

    _family = "bdw"
