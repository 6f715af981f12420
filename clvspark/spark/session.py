"""The address of `get_session` in release 0.1, which programs may still use."""

from clvspark.engines.launcher.session import get_session as get_session
