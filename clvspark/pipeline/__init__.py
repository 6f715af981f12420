"""The stages: settings in, tables out."""

from clvspark.pipeline.runner import register_function, run

__all__ = ["register_function", "run"]
