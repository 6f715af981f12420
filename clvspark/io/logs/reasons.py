"""Why a row of a transaction log is not used: it is rejected as faulty, or left out as the settings ask."""

NO_ID = "no customer id"
BAD_DATE = "unreadable date"
BAD_AMOUNT = "unreadable amount"
BAD_SIGNUP = "unreadable sign-up date"
BAD_FIRST_PURCHASE = "unreadable first-purchase date"
ROUNDED_ID = "rounded customer id"
BAD_ROW = "malformed row"
SEVERAL_TOTALS = "order with several totals"
NO_RATE = "no exchange rate"

LEFT_OUT = "left out: "
GUEST = f"{LEFT_OUT}no customer id"
ORDER_LINE = f"{LEFT_OUT}further line of an order"
NO_SALE = f"{LEFT_OUT}none of its money is a sale"
GIVEN_BACK = f"{LEFT_OUT}a refund or its reversal"
RESENT = f"{LEFT_OUT}an order that was sent again"

REMEDIES = {
    NO_ID: "If the rows with no id are guests, set input.guests: skip.",
    SEVERAL_TOTALS: "If each line of an order has an amount of its own, set input.line_amounts: true to add them up.",
    NO_RATE: "Give each row a currency, and input.exchange_rates a rate from the log's first day.",
}
EMPTY_INPUT = "The input has no rows. Check that input.path or input.table names the transaction log."


def dropped(column: str, value: str) -> str:
    return f"{LEFT_OUT}{column} is {value or 'blank'}"


def not_kept(column: str) -> str:
    return f"{LEFT_OUT}{column} is not in input.keep"


def fate_of(reason: str) -> str:
    """The column of `runs` that counts such rows, less its `rows_`."""
    others = "dropped" if reason.startswith(LEFT_OUT) else "rejected"
    return {GUEST: "guests", ORDER_LINE: "order_lines"}.get(reason, others)
