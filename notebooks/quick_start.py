# Databricks notebook source
# MAGIC %md
# MAGIC # From a table of orders to values and plans
# MAGIC Install the clvspark wheel on the cluster first, without its `spark` extra. The sample log, 2,357 customers of
# MAGIC the music shop CDNOW, was published by Peter Fader and Bruce Hardie and comes with the `lifetimes` package.

# COMMAND ----------

# MAGIC %pip install lifetimes

# COMMAND ----------

from importlib.metadata import distribution

import pandas as pd

import clvspark as clv

spark = clv.get_session({})  # the session that exists, or else a local one

# COMMAND ----------

# MAGIC %md
# MAGIC ## The orders
# MAGIC One row an order, with a customer, a date and an amount. To use your own, name your table in `spark.table`.

# COMMAND ----------

file = distribution("lifetimes").locate_file("lifetimes/datasets/CDNOW_sample.txt")
sample = pd.read_csv(
    file, sep=r"\s+", names=["master_id", "customer_id", "date", "cds", "amount"], parse_dates=["date"]
)
spark.createDataFrame(sample).selectExpr("customer_id", "date(date) AS date", "amount").createOrReplaceTempView(
    "orders"
)

orders = spark.table("orders")

# COMMAND ----------

# MAGIC %md
# MAGIC ## One call
# MAGIC This fits the models, tests them on the log's own past and values every customer. Here 30% of revenue is margin,
# MAGIC and we suppose that a new customer costs 25.

# COMMAND ----------

result = clv.estimate(orders, margin=0.3, acquisition_costs=25)
print(result)

# COMMAND ----------

# MAGIC %md
# MAGIC ## The revenue plan
# MAGIC Each month comes with a 90% interval. The sample has no new customers after March 1997, so none are forecast.

# COMMAND ----------

print(result.revenue[["month", "revenue", "revenue_low", "revenue_high"]])

# COMMAND ----------

# MAGIC %md
# MAGIC ## Does acquisition pay?

# COMMAND ----------

print(result.cohorts[["cohort", "new_customer_clv_with_first", "value_to_cost", "payback_months"]])
clv.plots.value_by_cohort(result.cohorts)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Whom to win back
# MAGIC `clv` is all of a customer's future margin, discounted.

# COMMAND ----------

at_risk = result.customers.where("lifecycle = 'at risk'")
at_risk.select("customer_id", "past_revenue", "p_alive", "clv").orderBy("clv", ascending=False).show(10)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Next
# MAGIC `result.report(path)` writes all of this as one page. To keep the results in Delta tables:
# MAGIC ```python
# MAGIC from clvspark.pipeline import run
# MAGIC
# MAGIC settings = {
# MAGIC     "input": {"table": "shop.sales.orders"},
# MAGIC     "output": {"schema": "shop.clv"},
# MAGIC     "report": {"path": "/Volumes/shop/clv/files/report.html"},
# MAGIC }
# MAGIC run(settings, spark, ["aggregate", "fit", "score", "report"])
# MAGIC ```
