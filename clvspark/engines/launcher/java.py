"""Finding a Java that can run Spark. The Makefile uses it before any library is installed."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
from pathlib import Path

from clvspark.errors import SetupError

INSTALL = "Install Java 17 or 21 (apt install openjdk-17-jre-headless, or brew install openjdk@17)"


def find_java(oldest: int = 17) -> str:
    """The path of the `java` that Spark's launcher would start."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    if java is None and home:
        raise SetupError(f"JAVA_HOME is {home}, which has no bin/java. {INSTALL} and correct or unset JAVA_HOME.")
    if java is None:
        raise SetupError(f"Spark needs Java, and there is none on the PATH. {INSTALL}.")
    version = _major_version(java)
    if version is None:
        raise SetupError(f"{java} does not run. {INSTALL} and point JAVA_HOME at it.")
    if version < oldest:
        raise SetupError(f"{java} is Java {version}, too old for Spark. {INSTALL} and point JAVA_HOME at it.")
    return java


def _major_version(java: str) -> int | None:
    try:
        answer = subprocess.run([java, "-version"], capture_output=True, text=True, errors="replace", timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return None
    match = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    return int(match[1]) if match and answer.returncode == 0 else None
