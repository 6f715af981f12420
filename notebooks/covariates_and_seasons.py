# Databricks notebook source
# MAGIC %md
# MAGIC # Covariates and seasons
# MAGIC Do customers with a large first order buy more often, and does everybody before Christmas? The log is the CDNOW
# MAGIC sample of Peter Fader and Bruce Hardie. It is small, so this uses pandas; the calls are the same on Spark.

# COMMAND ----------

# MAGIC %pip install lifetimes

# COMMAND ----------

from importlib.metadata import distribution

import pandas as pd

import clvspark as clv

file = distribution("lifetimes").locate_file("lifetimes/datasets/CDNOW_sample.txt")
orders = pd.read_csv(
    file, sep=r"\s+", names=["master_id", "customer_id", "date", "cds", "amount"], parse_dates=["date"]
)

summary = clv.summarize(orders, cohort_period=None, purchase_dates=True)  # Seasons need the date of each purchase.
clv.plots.purchases_over_time(summary)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Three models
# MAGIC A static covariate is a column of the summary, or of a table passed as `covariates`. It must be known at the
# MAGIC first purchase. A season is a range of days that recurs each year.

# COMMAND ----------

first_orders = orders.sort_values("date", kind="stable").drop_duplicates("customer_id")
static = first_orders[["customer_id"]].assign(several_cds=first_orders["cds"] > 1)

models = {
    "plain": clv.ParetoNBD(),
    "first order": clv.ParetoNBD(purchase_covariates="several_cds"),
    "with season": clv.ParetoNBD(
        purchase_covariates=["several_cds", "christmas"], seasons={"christmas": "1 November to 20 December"}
    ),
}
seasonal = models["with season"].fit(summary, covariates=static)
print(seasonal.summary())

# COMMAND ----------

# MAGIC %md
# MAGIC A coefficient is the log of a factor on the purchase rate: 0.1 is about 10% more purchases. The test below asks
# MAGIC whether the covariates explain more than chance would.

# COMMAND ----------

print(clv.likelihood_ratio_test(models["plain"].fit(summary), seasonal))

# COMMAND ----------

# MAGIC %md
# MAGIC ## Do they forecast better?
# MAGIC A closer fit need not forecast better, so hold out the last 26 weeks. The days before the cut-off must include
# MAGIC the season, or its effect cannot be learned.

# COMMAND ----------

validation = clv.validate(orders, "26 weeks", model=models, covariates=static, cohort_period=None)
print(validation)

# COMMAND ----------

clv.plots.tracking(validation)

# COMMAND ----------

# MAGIC %md
# MAGIC ## The plan
# MAGIC The one call takes the same covariates. It learns any season by itself, so only the first order is given.

# COMMAND ----------

result = clv.estimate(orders, covariates=static, purchase_covariates="several_cds", cohort_period=None)
print(result.revenue[["month", "revenue", "revenue_low", "revenue_high"]])
