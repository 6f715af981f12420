# The main settings, each at its default. Copy what you change.
input:
  kind: transactions         # or histograms, for counts with no customer-level data
  path:                      # a file, folder or glob, or a Delta path
  table:                     # or a catalog table
  preset: auto               # none, shopify, stripe, woocommerce, square, paypal
  customer_id: customer_id
  date: date
  amount: amount             # null: purchases are forecast, money is not
  keep: {}                   # the only rows to use, such as {status: [paid]}
  drop: {}
  quantity:                  # a column by which the amount is multiplied
  order_id:                  # where an order's total is on one of its lines, or repeated on each
  refunded:                  # a column of amounts to take off
  currency:
  exchange_rates:            # such as {EUR: 1, GBP: 1.17}, or a table of currency, rate and date
  guests: reject             # or skip, for rows with no id
  fallback_id: []            # columns to take the id from where it is blank
  signup_date:               # a column that starts each customer's clock
  first_purchase_date:       # a column with the true first purchase, for a log that starts late
  date_format:               # only where day and month are ambiguous
  timezone: UTC              # the zone whose calendar day a timestamp falls on
  refunds: net               # or ignore
  max_rejected_share: 0.01   # above it the run stops
  exclude_customers: []
  start:                     # earlier rows are left out
  earliest_date:             # rows outside these two are rejected; by default isolated dates are
  latest_date:
  price_index:               # a table of date and index
  incremental: true          # for a Delta input, aggregate again only the customers whose rows changed
as_of:                       # by default the last date in the input
time_unit: week              # hour, day, week, month, year
cohorts:
  period: month              # week, month, quarter, year, none
  first_amount_breaks: []    # [50] splits each cohort at a first order of 50
  by: []                     # attributes of the first purchase, such as channel
  merge_before:              # older customers form one cohort
  pooling: partial           # none: each alone; complete: one model for all
  min_customers: 500         # these two apply with pooling: none
  min_age: 26 weeks
histograms:
  period: 1 year
  min_cell_count: 0
  fit: false                 # also fit the histogram model to each cohort
  spike: false               # allow for extra customers with one purchase in the first period
  spend:                     # an order value, or one by cohort; by default the cohort's own mean
covariates:
  static:                    # a table of customer_id and one column a covariate
  time_varying: []           # tables of date and covariates, with or without customer_id
  known_until:               # by default their last date plus the usual gap between dates
  seasons: {}                # such as christmas: 15 November to 31 December
  categorical: []            # numbers to treat as text
  scenario: []               # another future for time_varying, to compare with
model:
  family: calibrated         # or pareto_nbd, bg_nbd, mbg_nbd, ggom_nbd, mbg_cnbd, bg_bb, sbg, bdw; auto picks one
  period:                    # for bg_bb, sbg and bdw, such as 1 month
  k:                         # for mbg_cnbd; by default the likelihood chooses it
  prior: {}                  # likely values, such as {s: 0.6, beta: [5, 30]}, or the path of a stored model
  purchase_covariates: []
  dropout_covariates: []
  spend_covariates: []
  equal_covariates: []       # one coefficient for purchase and dropout
  purchase_penalty: 0
  dropout_penalty: 0
  spend_penalty: 0
  correlation: false         # of purchase and dropout rates, for pareto_nbd
  spend_includes_first: false
  execution: auto            # driver, distributed
  bootstrap: 0               # samples, for intervals on each customer's scores
  seed: 0
value:
  horizon: 52 weeks
  more_horizons: []
  annual_discount_rate: 0.10
  margin: 1.0
  minimum_churn: 0.15        # for calibrated: the share of the living assumed to leave each year, at least
  alive_after:               # a duration: adds P(alive) at that later date
  interval_level: 0.9
  prediction_intervals: false  # for each customer's number of purchases
  purchase_counts: []        # [0, 1] adds the chances of exactly so many purchases
planning:
  acquisition_costs:         # a table of cost_per_customer or total_cost, by cohort, month or attribute
  new_customers:             # a table of month and new_customers; by default they are forecast
validation:
  holdout:                   # a duration or the cut-off date; by default the horizon, up to a third of the log
report:
  path:                      # by default report.html in the output folder
  title: Customer lifetime value
  currency:                  # a sign or code to show with amounts, such as $ or EUR
output:
  path:                      # a folder with one Delta table a subfolder
  schema:                    # or catalog.schema
  replace_later: false       # true lets a run for an earlier as_of replace later results
checks:                      # each stops a run before it replaces the scores
  max_age:                   # such as 2 days
  max_shrinkage:             # such as 2%
  max_value_change:          # such as 15%
mlflow:
  experiment:                # with the mlflow extra, each run is logged there
  tracking_uri:
spark: {}                    # used only when clvspark starts Spark itself
