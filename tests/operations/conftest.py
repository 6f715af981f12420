import shutil

import pytest

from clvspark.config import load_settings
from tests.conftest import engine_fixture
from tests.operations.support import STORED

# These take minutes. `make test-operations` names the folder, and so runs them.
collect_ignore = ["slow"]
engine = engine_fixture(pytest.mark.operations)


@pytest.fixture
def out(tmp_path):
    """A copy of the stored output, which spares each test a first run."""
    shutil.unpack_archive(STORED / "tables.zip", tmp_path / "out")
    return tmp_path / "out"


@pytest.fixture
def run(engine, out):
    def run(stages, changes=()):
        usual = {"input.path": STORED / "orders.csv", "output.path": out, "cohorts.period": "quarter"}
        return engine.run(load_settings(overrides=usual | dict(changes)), stages)

    return run
