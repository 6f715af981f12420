"""Simulated logs follow their model and do not depend on how Spark cuts the work."""

import datetime as dt

import pytest
from pyspark.sql import functions as F

from clvspark.cli import main
from clvspark.simulation.customers import draw_customers, simulate
from clvspark.simulation.settings import Simulation
from clvspark.timeunits import Duration


def test_the_draws_have_the_models_means():
    simulation = Simulation(customers=200_000, acquisition=Duration(1, "day"), span=Duration(39, "week"))
    log = draw_customers(simulation, 0, simulation.customers).to_pandas()
    # E[X(t)] = r beta / (alpha (s - 1)) * (1 - (beta / (beta + t))^(s - 1)), at t = 272.5 days. Its error is 0.5%.
    assert len(log) / simulation.customers - 1 == pytest.approx(1.2093, rel=0.02)
    assert log["amount"].mean() == pytest.approx(6.25 * 15.4 / 2.74, rel=0.01)
    assert (log["date"].min(), log["date"].max()) == (dt.date(2024, 4, 3), dt.date(2024, 12, 31))


def test_the_seed_decides_the_log_and_the_partitions_do_not(spark):
    def fingerprint(seed, partitions):
        log = simulate(spark, Simulation(customers=120_000, seed=seed), partitions)
        return tuple(log.agg(F.count("*"), F.max("customer_id"), F.sum(F.hash(*log.columns))).collect()[0])

    first = fingerprint(1, 1)
    assert first == fingerprint(1, 3) != fingerprint(2, 1)
    assert first[1] == 120_000


def test_the_command_writes_a_log_and_replaces_nothing(spark, tmp_path, capsys):
    command = ["simulate", "--customers", "50", "--end", "2020-06-30", "--output", str(tmp_path / "log")]
    main(command)
    log = spark.read.format("delta").load(str(tmp_path / "log"))
    customers, last = log.agg(F.count_distinct("customer_id"), F.max("date")).collect()[0]
    assert customers == 50 and dt.date(2019, 6, 1) < last <= dt.date(2020, 6, 30)
    with pytest.raises(SystemExit):
        main([*command, "--format", "csv"])
    assert "exists already" in capsys.readouterr().err
