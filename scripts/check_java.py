"""Run clvspark's own Java check before anything is installed, so that a missing Java costs no download."""

import sys
import types
from pathlib import Path

# An empty stand-in for the package skips its __init__, which may import libraries that are not there yet.
package = types.ModuleType("clvspark")
package.__path__ = [str(Path(__file__).resolve().parent.parent / "clvspark")]
sys.modules["clvspark"] = package

from clvspark.engines.launcher.java import find_java  # noqa: E402
from clvspark.errors import SetupError  # noqa: E402

try:
    find_java()
except SetupError as error:
    sys.exit(str(error))
