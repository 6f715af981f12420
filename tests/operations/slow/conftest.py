import hashlib
import shutil
import subprocess
import sys

import pytest

from clvspark.engines.launcher.jars import cache_folder
from tests.operations.support import ROOT


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """A repository of the working copy without its ignored files, so that building leaves the checkout alone."""
    folder = tmp_path_factory.mktemp("source")
    listed = subprocess.check_output(["git", "ls-files", "-z", "-co", "--exclude-standard"], cwd=ROOT, text=True)
    for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--message", "Working copy"]):
        subprocess.run([*git, *words], cwd=folder, check=True)
    return folder


@pytest.fixture(scope="session")
def dependencies(source):
    """An environment outside the checkout with what `clvspark[spark]` declares, and nothing else.

    Installing Spark takes a minute, so it is kept in the cache for as long as the declarations stay the same.
    """
    key = hashlib.sha256((source / "pyproject.toml").read_bytes() + sys.version.encode()).hexdigest()[:12]
    folder = cache_folder() / "test-environments" / key
    if not (folder / "installed").exists():
        shutil.rmtree(folder.parent, ignore_errors=True)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", f"{source}[spark]"], check=True)
        (folder / "installed").touch()
    return folder / "bin"


@pytest.fixture
def bare(dependencies, tmp_path):
    """The `bin` folder of that environment, with no clvspark in it."""
    subprocess.run([dependencies / "pip", "uninstall", "--quiet", "--yes", "clvspark"], cwd=tmp_path, check=True)
    imported = subprocess.run([dependencies / "python", "-I", "-c", "import clvspark"], capture_output=True)
    assert b"No module named 'clvspark'" in imported.stderr
    return dependencies
