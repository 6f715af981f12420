# Databricks notebook source
# MAGIC %md
# MAGIC # From a table of orders to customer scores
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
# MAGIC ## Summarise and fit
# MAGIC Customers are grouped into cohorts by the month of their first purchase. Each cohort gets its own models, drawn
# MAGIC towards those of the others.

# COMMAND ----------

summary = clv.summarize(orders).cache()  # On serverless compute, leave out `.cache()`.
purchases = clv.ParetoNBD().fit_cohorts(summary)
spend = clv.GammaGamma().fit_cohorts(summary)
print(purchases)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Score
# MAGIC `clv` is all future margin, discounted. The other scores are for the horizon.

# COMMAND ----------

scores = purchases.predict(summary, "52 weeks", spend=spend, margin=0.3, annual_discount_rate=0.10)
scores.select("customer_id", "p_alive", "expected_purchases", "clv").orderBy("clv", ascending=False).show(10)

# COMMAND ----------

values = purchases.cohort_values(summary, spend=spend, margin=0.3)
clv.plots.value_by_cohort(values)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Next
# MAGIC `clv.validate(orders)` shows how well the model forecasts. To keep everything in Delta tables, with a report:
# MAGIC ```python
# MAGIC from clvspark.pipeline import run
# MAGIC
# MAGIC settings = {
# MAGIC     "input": {"table": "shop.sales.orders"},
# MAGIC     "output": {"schema": "shop.clv"},
# MAGIC     "report": {"path": "/Volumes/shop/clv/files/report.html"},
# MAGIC }
# MAGIC run(settings, spark, ["aggregate", "fit", "score", "validate", "report"])
# MAGIC ```
