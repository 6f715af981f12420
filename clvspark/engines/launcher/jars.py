"""Delta Lake's jars: fetched once into the user's cache, and used from there without a network."""

import logging
import os
import subprocess
import tempfile
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from xml.sax.saxutils import quoteattr

from clvspark.errors import SetupError

log = logging.getLogger("clvspark")

FETCH_SECONDS = 900
TESTED_DELTA = {"3.5": "3.3.2", "4.0": "4.4.1", "4.1": "4.4.1", "4.2": "4.4.1"}

# Spark ships everything else that Delta depends on, often in newer versions that a second copy would hide.
_MODULE = """<ivy-module version="2.0">
  <info organisation="clvspark" module="delta"/>
  <dependencies>
    <dependency org="{}" name="{}" rev="{}" conf="default->default"/>
    <exclude org="(?!io\\.delta$|io\\.unitycatalog$).*" module="(?!jackson-datatype-jdk8$).*" matcher="regexp"/>
  </dependencies>
</ivy-module>
"""


def cache_folder() -> Path:
    """Where jars and Spark's logs are kept."""
    if own := os.environ.get("CLVSPARK_CACHE"):
        return Path(own).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "clvspark")


def delta_coordinate(spark_version: str) -> str:
    """The Maven coordinate of the Delta Lake build for a version of Spark."""
    line = ".".join(spark_version.split(".")[:2])
    try:
        delta = metadata.version("delta-spark")
    except metadata.PackageNotFoundError:
        delta = ""
    if delta[:1] != line[:1]:
        delta = TESTED_DELTA.get(line, "")
    if not delta:
        raise SetupError(f"No Delta Lake is known for Spark {spark_version}. Run: pip install 'clvspark[spark]'")
    if line.startswith("3."):
        return f"io.delta:delta-spark_2.12:{delta}"
    return f"io.delta:delta-spark_{'' if delta.startswith('4.0.') else line + '_'}2.13:{delta}"


def delta_jars(java: str, spark_home: Path, spark_version: str, conf: Mapping[str, str]) -> list[Path]:
    """The jars to add to a new session: none if `conf` or the Spark installation brings Delta already."""
    named = (conf.get(key, "") for key in ("spark.jars", "spark.jars.packages", "spark.driver.extraClassPath"))
    if any("delta-spark" in value for value in named) or any(spark_home.glob("jars/*delta-spark*.jar")):
        return []
    coordinate = delta_coordinate(spark_version)
    folder = cache_folder() / "jars" / coordinate.split(":", 1)[1].replace(":", "-")
    if not folder.is_dir():
        log.info("Fetching Delta Lake (%s). This happens once.", coordinate)
        _fetch(java, spark_home, coordinate, conf, folder)
    jars = sorted(folder.glob("*.jar"))
    if not any("delta-spark" in jar.name for jar in jars):
        raise SetupError(f"{folder} has lost Delta Lake's jars. Delete that folder, and they are fetched again.")
    return jars


def _fetch(java: str, spark_home: Path, coordinate: str, conf: Mapping[str, str], folder: Path) -> None:
    """Run the Ivy that Spark ships. The folder appears in one rename, so a broken download leaves nothing behind."""
    ivy = next(spark_home.glob("jars/ivy-*.jar"), None)
    if ivy is None:
        raise SetupError(f"{spark_home} is not a full Spark installation. Correct or unset SPARK_HOME.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    log_file = folder.parent / "fetch.log"
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch, log_file.open("w") as output:
        work = Path(scratch)
        (work / "ivy.xml").write_text(_MODULE.format(*coordinate.split(":")), encoding="utf-8")
        (work / "settings.xml").write_text(_ivy_settings(conf.get("spark.jars.repositories", "")), encoding="utf-8")
        settings = conf.get("spark.jars.ivySettings", str(work / "settings.xml")).removeprefix("file://")
        command = [java, "-jar", str(ivy), "-settings", settings, "-ivy", str(work / "ivy.xml")]
        command += ["-cache", str(work / "cache"), "-retrieve", str(work / "jars" / "[artifact]-[revision].[ext]")]
        try:
            fetched = subprocess.run(command, stdout=output, stderr=output, timeout=FETCH_SECONDS).returncode == 0
        except subprocess.TimeoutExpired:
            fetched = False
        if not fetched:
            raise SetupError(
                f"Could not fetch {coordinate} (details: {log_file}). Check the network, or in the `spark` settings "
                "name your Maven mirror in spark.jars.repositories or your own Delta jars in spark.jars."
            )
        try:
            (work / "jars").rename(folder)
        except OSError:
            if not folder.is_dir():  # Otherwise another process has just fetched the same jars.
                raise


def _ivy_settings(mirrors: str) -> str:
    """Leave out ~/.m2, where a POM without its jar would fail the download."""
    roots = [f" root={quoteattr(url.strip())}" for url in mirrors.split(",") if url.strip()] or [""]
    resolvers = "".join(f'<ibiblio name="maven{n}" m2compatible="true"{root}/>' for n, root in enumerate(roots))
    return (
        '<ivysettings><settings defaultResolver="all"/>'
        f'<resolvers><chain name="all" returnFirst="true">{resolvers}</chain></resolvers></ivysettings>'
    )
