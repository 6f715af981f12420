"""The exports of known platforms, each described by the settings of `input` that read it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Lines(NamedTuple):
    """The lines of an order whose `name` matches a `pattern`. Each is worth its `price` times its `quantity`."""

    name: str
    price: str
    quantity: str
    pattern: str


@dataclass(frozen=True)
class Preset:
    """An export is recognised by all the columns of one of its `marks`. A column that it lacks is passed over.

    `ids` are in order of preference, and the later ones stand in for a blank. Of `dates` and `order_ids` the first is
    used, and of `money` the first whose amount is there. `paid` and `unpaid` become `keep` and `drop`, so that a
    status in neither can be warned of. A `returned` one is paid if a column says how much was refunded. The ids that
    `payee` has on sales are the shop's own, and become `guest_ids`. `no_sales` are within the first kind of `money`.
    """

    title: str
    marks: Sequence[Sequence[str]]
    ids: Sequence[str]
    dates: Sequence[str]
    money: Sequence[Mapping[str, str]]
    order_ids: Sequence[str] = ()
    payee: str | None = None
    paid: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unpaid: Mapping[str, Sequence[str]] = field(default_factory=dict)
    returned: Sequence[str] = ()
    no_sales: Sequence[str | Lines] = ()
    others: Mapping[str, Any] = field(default_factory=dict)


def _list(names: str) -> list[str]:
    return [name.strip() for name in names.split(",")]


def _with_prefix(statuses: str) -> list[str]:
    """WooCommerce's database has `wc-` before a status, and some plug-ins export that."""
    return [prefix + status for status in _list(statuses) for prefix in ("", "wc-")]


_NO = ["false", "f", "0"]
_WOO_STATUS = ("status", "Order Status")
_SHOPIFY_NO_SALES = r"^tip$|^(?!.* with )(?:.* )?(?:e-?)?gift ?(?:card|certificate|voucher)s?(?: ?[-($£€\d].*)?$"
_STRIPE_PAID = _list("paid, succeeded, partially refunded, partially_refunded")
_STRIPE_UNPAID = _list(
    """failed, pending, uncaptured, canceled, blocked, incomplete, expired, processing, requires_payment_method,
    requires_action, requires_confirmation, requires_capture"""
)
_PAYPAL_REFUNDS = _list(
    """payment refund, refund, payment reversal, reversal, chargeback, chargeback cancellation,
    chargeback re-presentment rejection, instant payment review (ipr) reversal"""
)
_PAYPAL_REVERSALS = _list("chargeback reversal, reimbursement of chargeback, canceled reversal")
_PAYPAL_SALES = _list(
    """express checkout payment, website payment, general payment, mobile payment, subscription payment,
    ebay auction payment, direct credit card payment, virtual terminal payment, paypal here payment, donation payment,
    preapproved payment bill user payment, pre-approved payment bill user payment, payment received,
    web accept payment received, shopping cart payment received, recurring payment received,
    third party auction payment, generic instrument funded payment, cryptocurrency payment"""
)
_PAYPAL_OTHERS = _list(
    """shopping cart item, order, invoice sent, invoice received, invoice item, request sent, request received,
    general authorization, reauthorization, void of authorization, gift certificate payment, mass pay payment,
    masspay payment, postage payment, rebate payments, third party payout, third party recoupment,
    general withdrawal, user initiated withdrawal, auto-sweep, general credit card withdrawal,
    bank deposit to pp account, general credit card deposit, general card deposit, reversal of ach deposit,
    reversal of ach withdrawal transaction, general paypal debit card transaction, general buyer credit payment,
    general currency conversion, user initiated currency conversion, conversion to cover negative balance,
    payment hold, payment release, general hold, general hold release, general account hold,
    reversal of general account hold, hold on available balance, account hold for open authorization,
    reserve hold, reserve release, payment review hold, payment review release, funds not yet available,
    funds available, hold on balance for dispute investigation, cancellation of hold for dispute resolution,
    dispute fee, chargeback fee, payment fee, partner fee, fee reversal, fee refund, general bonus,
    debit card cash back bonus, general account correction, general account adjustment"""
)

PRESETS = {
    "shopify": Preset(
        "Shopify",
        marks=[("Financial Status", "Lineitem name"), ("Name", "Financial Status", "Created at", "Total")],
        ids=("Email", "Phone", "Billing Phone"),
        dates=("Created at",),
        money=[{"amount": "Total", "refunded": "Refunded Amount", "currency": "Currency"}],
        order_ids=("Name",),
        paid={"Financial Status": _list("paid, partially_paid, partially_refunded"), "Cancelled at": [""]},
        unpaid={
            "Financial Status": _list("pending, authorized, expired, voided, unpaid"),
            "Payment Method": ["(for testing) bogus gateway", "bogus"],
        },
        no_sales=(
            "Outstanding Balance",
            Lines("Lineitem name", "Lineitem price", "Lineitem quantity", _SHOPIFY_NO_SALES),
        ),
        returned=("refunded",),
        others={"times": "as_written"},
    ),
    "stripe": Preset(
        "Stripe",
        marks=[
            (date, other)
            for date in ("Created date (UTC)", "Created (UTC)")
            for other in ("Captured", "Amount Refunded", "Converted Amount", "Seller Message")
        ],
        ids=("Customer ID", "Customer Email"),
        dates=("Created date (UTC)", "Created (UTC)"),
        money=[
            {"amount": "Converted Amount", "refunded": "Converted Amount Refunded", "currency": "Converted Currency"},
            {"amount": "Amount", "refunded": "Amount Refunded", "currency": "Currency"},
        ],
        order_ids=("id",),
        paid={"Status": _STRIPE_PAID},
        unpaid={
            "Status": _STRIPE_UNPAID,
            "Captured": ["false"],
            "Mode": ["test"],
            "livemode": _NO,
            "Dispute Status": ["lost"],
        },
        returned=("refunded",),
        others={"times": "utc"},
    ),
    "woocommerce": Preset(
        "WooCommerce",
        marks=[("order_total", "order_date", "billing_email", "status"), ("Order Total Amount", "Email (Billing)")],
        ids=("billing_email", "Email (Billing)", "customer_email", "customer_id", "Customer User ID"),
        dates=("order_date",),
        money=[
            {"amount": "order_total", "refunded": "refunded_total", "currency": "order_currency"},
            {"amount": "Order Total Amount", "refunded": "Order Refund Amount", "currency": "Currency"},
        ],
        order_ids=("order_id", "order_number"),
        paid=dict.fromkeys(_WOO_STATUS, _with_prefix("completed, processing")),
        unpaid=dict.fromkeys(
            _WOO_STATUS,
            _with_prefix("pending, pending payment, on-hold, on hold, failed, cancelled")
            + _with_prefix("draft, auto-draft, checkout-draft, trash"),
        ),
        returned=_with_prefix("refunded"),
        others={"guest_ids": ["0"]},
    ),
    # A refund is a row of its own, and Partial Refunds is already a part of Total Collected.
    "square": Preset(
        "Square",
        marks=[("Gross Sales", "Net Sales", "Transaction ID", "Event Type")],
        ids=("Customer ID", "Customer Reference ID"),
        dates=("Date",),
        money=[{"amount": "Total Collected"}, {"amount": "Net Sales"}],
        paid={
            "Event Type": ["payment", "refund"],
            "Transaction Status": ["complete", "completed", "partially paid", ""],
        },
        unpaid={
            "Transaction Status": _list("failed, declined, voided, canceled, pending, awaiting capture"),
            "Itemization Type": ["gift card"],
        },
        no_sales=("Tip", "Gift Card Sales"),
        others={"guest_ids": [","]},
    ),
    # The buyer is whichever side is not the shop. What the shop itself buys is negative, and so makes no customer.
    "paypal": Preset(
        "PayPal",
        marks=[("Gross", "Type", "From Email Address")],
        ids=("From Email Address", "To Email Address"),
        payee="To Email Address",
        dates=("Date",),
        money=[{"amount": "Gross", "currency": "Currency"}],
        paid={
            "Type": _PAYPAL_SALES + _PAYPAL_REFUNDS + _PAYPAL_REVERSALS,
            "Status": _list("completed, cleared, refunded, partially refunded, reversed"),
        },
        unpaid={
            "Type": _PAYPAL_OTHERS,
            "Status": _list("pending, denied, failed, canceled, cancelled, unclaimed, expired, refused, removed"),
            "Balance Impact": ["memo"],
        },
        no_sales=("Tip",),
        others={"refund_rows": {"Type": _PAYPAL_REFUNDS}, "reversal_rows": {"Type": _PAYPAL_REVERSALS}},
    ),
}

# Stripe's API, and so a warehouse's table of charges, has other columns than its exports. It is used only where the
# preset is named, as a job that reads such a table without one may turn the cents into dollars itself.
STRIPE_CHARGES = Preset(
    "Stripe",
    marks=[("livemode",), ("created", "amount")],
    ids=("customer_id", "customer", "receipt_email"),
    dates=("created", "created_at"),
    money=[{"amount": "amount", "refunded": "amount_refunded", "currency": "currency"}],
    paid={"status": _STRIPE_PAID},
    unpaid={"status": _STRIPE_UNPAID} | dict.fromkeys(("livemode", "paid", "captured"), _NO),
    others={"times": "utc", "minor_units": True},
)
