"""Which back end an output gets."""

from clvspark.config.output import OutputSettings
from clvspark.engines import paths
from clvspark.engines.protocol import Session
from clvspark.store.backend import Backend


def backend_for(output: OutputSettings, spark: Session | None) -> Backend:
    if spark is not None:
        from clvspark.store.delta_spark import SparkBackend

        return SparkBackend(spark, output)
    from clvspark.store.delta_rs import LocalBackend

    return LocalBackend(str(paths.on_driver(paths.resolved(str(output.path)))))
