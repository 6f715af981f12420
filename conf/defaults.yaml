# Every setting, at its default.
# Written by `make reference` from the declarations in the code. Change those, and not this file.

# The last day to use. By default it is the last date in the log.
as_of:
# The unit of `recency`, `age` and the parameters: hour, day, week, month or year.
time_unit: week
# Spark's own settings, for a session that the run starts.
spark: {}
# The time at which `as_of` ends, if the unit is the hour. It may also be written as a part of `as_of`.
as_of_time:
# What runs a command: local, which needs no Java; spark; or auto, which is Spark wherever it can start.
engine: auto

input:
  # A file, a folder, a pattern such as `orders-*.csv`, a Delta table's path, or a URI.
  path:
  # A table or view in the catalog, in place of `path`.
  table:
  # The kind of file, where its name and contents do not show it: csv, json, excel, parquet or delta.
  format:
  # What separates the cells of a text file: comma, semicolon, tab, bar, space or one character.
  delimiter:
  # A text file's encoding, such as shift_jis or windows-1251. A byte-order mark overrules it.
  encoding:
  # The name of a workbook's sheet.
  sheet:
  # Either point or comma, for amounts such as 1,234 that could be read both ways.
  decimal_mark:
  # Day-first, month-first or year-first; a pattern such as dd/MM/yyyy, or yyyy-MM, yyyy-Q or yyyy for whole periods; or excel, epoch_seconds, epoch_millis, epoch_micros or epoch_nanos.
  date_format:
  # False if the first row is data. The columns are then called 1, 2, 3 and so on.
  header:
  # Either transactions, or histograms for counts with no data on single customers.
  kind: transactions
  # The platform that made the export: shopify, stripe, woocommerce, square, paypal, none, or auto to detect it.
  preset: auto
  # The column that says who bought.
  customer_id: customer_id
  # The column that says when.
  date: date
  # The column that says for how much. With null, purchases are forecast and money is not.
  amount: amount
  # A column whose date starts the customer's clock, in place of their first purchase.
  signup_date:
  # A column with each customer's true first purchase, for a log that starts after the business did.
  first_purchase_date:
  # A column by which the amount is multiplied.
  quantity:
  # A column that names the order, where its total stands on one of its lines or is repeated on each.
  order_id:
  # True if the amounts of an order's lines add up, although `order_id` is set.
  line_amounts: false
  # A column of refunded amounts, which are taken off the order in the same row.
  refunded:
  # Columns of money that is within the amount but is no sale, such as tips, gift cards sold or an unpaid balance.
  subtract: []
  # True if the amounts are in cents, or the like of each row's currency.
  minor_units:
  # A column that gives each row's currency.
  currency:
  # Rates such as {EUR: 1, GBP: 1.17}, or a table with the columns currency, rate and optionally date.
  exchange_rates:
  # The only rows to use, by column and values, as in {status: [paid]}.
  keep: {}
  # Rows to leave out, in the same form.
  drop: {}
  # Rows that are refunds although their amounts are positive, in the same form.
  refund_rows: {}
  # Rows that give a refund back to the shop, such as a chargeback that was won, in the same form.
  reversal_rows: {}
  # Whether to keep or drop an order whose id and customer come again on a later day. By default it is warned of.
  resent_orders:
  # Whether a row with neither id nor date is a further line of the order above it. Odoo's are recognised.
  fill_down:
  # Columns to take the id from where it is blank.
  fallback_id: []
  # What to do with rows that have no id: reject counts them as faults, and skip does not.
  guests: reject
  # Ids that mean no id, such as 0.
  guest_ids: []
  # Whether e-mail addresses match in any letter case.
  ignore_email_case: true
  # The zone on whose calendar day a timestamp falls, such as Europe/Berlin. A pandas column keeps its own.
  timezone: UTC
  # With local, times without an offset are in that zone. With utc they are in UTC, and as_written ignores offsets.
  times: local
  # With net, negative amounts are subtracted. With ignore they are left out.
  refunds: net
  # The run stops if a larger share of the rows cannot be read.
  max_rejected_share: 0.01
  # Ids to leave out, such as that of a till or a test account.
  exclude_customers: []
  # The log before this date is ignored.
  start:
  # For calibrated: days on which nobody could buy or the rows were lost, as in [2024-07-01 to 2024-09-30].
  closed: []
  # Earlier rows are rejected as mistyped. By default, dates that lie far from all others are.
  earliest_date:
  # The same for later rows.
  latest_date:
  # A table with the columns date and index, by which amounts are restated in the money of `as_of`.
  price_index:
  # Has no effect, as every run aggregates the whole log. It is accepted for the settings of earlier releases.
  incremental: true

cohorts:
  # Customers are grouped by the week, month, quarter or year of their first purchase, or with none not at all.
  period: month
  # Amounts at which to split each cohort by the first order, such as [50].
  first_amount_breaks: []
  # Columns by which to split each cohort, such as channel. A customer keeps the value of their first purchase.
  by: []
  # Customers who first bought before this date form one cohort.
  merge_before:
  # With partial, cohorts borrow from each other. With none each is fitted alone, and with complete all as one.
  pooling: partial
  # With `pooling: none`, a smaller cohort gets the model of all customers.
  min_customers: 500
  # With `pooling: none`, so does a cohort that has been seen for less time than this, on average.
  min_age: 26 weeks

histograms:
  # The length of the periods in which purchases are counted.
  period: 1 year
  # Cells with fewer customers are merged, for a table that is to leave the firm.
  min_cell_count: 0
  # Whether also to fit the histogram model to each cohort.
  fit: false
  # Whether that model allows for extra customers with exactly one purchase in the first period.
  spike: false
  # The order value for that model, or one for each cohort. By default it is the cohort's own mean.
  spend:

covariates:
  # A table with customer_id and a column for each covariate.
  static:
  # Tables with date and a column for each covariate: one for all customers, one by customer_id, or both.
  time_varying: []
  # The last day for which those hold. By default it is their last date plus the usual gap between dates.
  known_until:
  # Covariates that are 1 on certain days of each year, as in {christmas: 15 November to 31 December}.
  seasons: {}
  # Covariates whose numbers are really labels.
  categorical: []
  # Another future for `time_varying`, with which the usual one is compared.
  scenario: []

model:
  # One of calibrated, pareto_nbd, bg_nbd, mbg_nbd, ggom_nbd, mbg_cnbd, bg_bb, sbg and bdw, or auto to choose.
  family: calibrated
  # The covariates that act on how often customers buy.
  purchase_covariates: []
  # The covariates that act on how soon they leave.
  dropout_covariates: []
  # The covariates that act on the value of an order.
  spend_covariates: []
  # Those that have one coefficient for purchase and dropout. List them for both.
  equal_covariates: []
  # This multiple of the squared purchase coefficients is taken off the log-likelihood.
  purchase_penalty: 0.0
  # The same for the dropout coefficients.
  dropout_penalty: 0.0
  # The same for the spend coefficients.
  spend_penalty: 0.0
  # Whether purchase and dropout rates may be correlated. It is for pareto_nbd only.
  correlation: false
  # Whether the spend model is fitted to first purchases as well as to repeat ones.
  spend_includes_first: false
  # Where the likelihood is evaluated: on the driver, distributed, or auto to choose by size.
  execution: auto
  # Start values by parameter. They replace the usual search from several starts.
  start: {}
  # A search ends when less than this much log-likelihood is left to gain.
  tolerance: 1e-05
  # A search fails after this many steps.
  max_steps: 200
  # A number of bootstrap samples, from 20, for intervals on each customer's scores.
  bootstrap: 0
  # The seed of the bootstrap.
  seed: 0
  # For bg_bb, sbg and bdw: the time between chances to buy, such as 1 month.
  period:
  # For mbg_cnbd: how regular purchases are, from 1 to 12. By default the likelihood chooses it.
  k:
  # Likely values or 90% ranges, as in {s: 0.6, beta: [5, 30]}, or the path of a saved model to start from.
  prior: {}

value:
  # How far ahead `expected_purchases`, `expected_revenue`, `p_purchase` and `horizon_clv` look.
  horizon: 52 weeks
  # Further horizons. Each repeats those columns, as in `expected_purchases_13_weeks`.
  more_horizons: []
  # The rate at which future money is discounted, such as 0.1 or 10%.
  annual_discount_rate: 0.1
  # The share of revenue that counts as value, such as 0.3 or 30%.
  margin: 1.0
  # A length of time. It adds the chance that a customer is still there by then.
  alive_after:
  # How often the intervals are meant to hold the truth.
  interval_level: 0.9
  # Whether to add an interval for each customer's number of purchases.
  prediction_intervals: false
  # For calibrated: the share of the remaining customers who are assumed to leave each year, at the least.
  minimum_churn: 0.15
  # Numbers of purchases. Each adds the chance of exactly that many, as in `p_exactly_2`.
  purchase_counts: []

validation:
  # How long to hold out, or the last day to fit on. By default it is the horizon, up to a third of the log.
  holdout:

report:
  # Where the page goes. By default it is report.html in the output folder.
  path:
  # The page's heading.
  title: Customer lifetime value
  # A sign or code to show with amounts, such as $ or EUR.
  currency:

output:
  # A folder, in which each table becomes a Delta table of its own.
  path:
  # A schema in the catalog, in place of `path`.
  schema:
  # Whether a run may replace results that are as of a later date.
  replace_later: false
  # The only cohorts to score again. By default all are scored.
  cohorts: []

planning:
  # What a customer costs: a number, or a table of cost_per_customer or total_cost by cohort, month or attribute.
  acquisition_costs:
  # The planned number of new customers a month, or a table of month and new_customers. By default it is forecast.
  new_customers:

checks:
  # The run stops if the last order is more than this long before `as_of`, or without one before today.
  max_age:
  # It stops if the purchase rows or the customers have fallen by a larger share since the last run.
  max_shrinkage:
  # It stops if the total value has moved by a larger share since the last scores.
  max_value_change:

mlflow:
  # The MLflow experiment to which each run is logged. It needs the mlflow extra.
  experiment:
  # Where MLflow keeps it. By default MLflow decides.
  tracking_uri:
