"""The columns that a summary has once its covariates are attached. Users' own names never become column names."""

NUMBERS = ("frequency", "recency", "age", "first_order_value", "mean_order_value")  # these keep their names
AS_OF = "_as_of"  # days since 1970
WEIGHT = "_weight"
SIGNED_UP = "_signed_up"  # 1 where a sign-up date starts the clock, so that `frequency` includes the first purchase
PURCHASE_DAYS = "_purchase_days"  # the day of each repeat purchase
STATIC_ROWS = "_static_rows"  # how many rows the table of static covariates has for the customer
OWN_DAYS = "_own_days"  # Spark: the dates of the customer's own time-varying rows, sorted
OWN_FIRST, OWN_COUNT = "_own_first", "_own_count"  # pandas: where those rows are in arrays beside the frame
UNREADABLE_DAY = -1_000_000


def static(index: int) -> str:
    return f"_static_{index}"


def own(index: int) -> str:
    return f"_own_{index}"


def total(index: int) -> str:
    """A time-varying covariate, summed over the customer's repeat purchases."""
    return f"_sum_{index}"
