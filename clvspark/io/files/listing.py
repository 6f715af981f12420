"""The files that a path stands for, listed once."""

import glob
import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from clvspark.errors import InputError

# What Spark, Office and file managers leave beside the data.
_CLUTTER = re.compile(r"\.|_[^=]*$|~\$|(?:thumbs\.db|desktop\.ini)$", re.IGNORECASE)
WILDCARD = re.compile(r"[*?\[{]")


@dataclass(frozen=True)
class InputFile:
    path: str
    size: int
    modified: int
    local: bool

    @property
    def spark_can_open(self) -> bool:
        """Spark passes over these names in silence, or Hadoop takes them for a URI."""
        name = self.path.rsplit("/", 1)[-1]
        return not name.startswith((".", "_")) and ":" not in name


@dataclass(frozen=True)
class Opened:
    """An input at one `version`, which is for the record of the run. The `files` are those that it was listed with."""

    version: str
    files: Sequence[InputFile]

    def check_unchanged(self) -> None:
        """Raise if a local file was rewritten since it was listed. Call it after the last pass over the rows."""
        for file in self.files:
            if file.local and (not os.path.exists(file.path) or os.stat(file.path).st_mtime_ns != file.modified):
                raise InputError(f"{file.path} changed while it was being read. Run again when it is complete.")


def usable(files: Sequence[InputFile], path: str) -> list[InputFile]:
    """Those that were found at a path, in order and without the empty ones."""
    if not files and not os.path.isdir(path):
        here = os.path.exists(bare(path))
        hint = "The driver's disk has one, but a plain path is on Spark's default file system. Copy it there."
        raise InputError(f"There is no file at {path}. {hint if here else 'Check the path.'}")
    if not any(file.size for file in files):
        raise empty(path)
    return sorted((file for file in files if file.size), key=lambda file: file.path)


def empty(path: str) -> InputError:
    return InputError(f"{path} is empty. Check the path, and that the export finished.")


def require_one_kind(path: str, files: Sequence[InputFile], parquet: Sequence[InputFile], table: str | None) -> None:
    """`table` is a Delta table that the Parquet files lie in."""
    if table:
        raise InputError(
            f"{path} has files inside the Delta table {table}, and those include deleted rows. Name the table's own "
            "folder as the path."
        )
    if parquet and len(parquet) < len(files):
        other = min(set(files) - set(parquet), key=lambda file: file.path)
        raise InputError(f"{path} mixes Parquet with other files, such as {other.path}. Choose with a glob: *.parquet.")


def local_table_around(paths: Sequence[str]) -> str | None:
    """A Delta table that one of these files lies in, however far above, and whatever it is called."""
    parents = {str(parent) for path in paths for parent in Path(os.path.realpath(path)).parents}
    return min((parent for parent in parents if os.path.isdir(f"{parent}/_delta_log")), default=None)


def folder_of(path: str, files: Sequence[InputFile]) -> str:
    """The part of a path before its first wildcard, unless the files show that it has none."""
    wildcard = WILDCARD.search(path)
    return path[: wildcard.start()].rsplit("/", 1)[0] if wildcard and bare(path) not in files[0].path else path


def bare(path: str) -> str:
    return re.sub(r"^[^/]*:(//[^/]*)?", "", path)


def fingerprint(files: Sequence[InputFile]) -> str:
    digest = hashlib.sha256(repr([(file.path, file.size, file.modified) for file in files]).encode()).hexdigest()
    return (
        f"{len(files)} {'files' if len(files) > 1 else 'file'}, {sum(file.size for file in files)} bytes, {digest[:16]}"
    )


def partitions(file: InputFile, folder: str) -> dict[str, str]:
    """The names and values of folders such as `channel=web` between `folder` and the file."""
    depth = len([part for part in re.sub(r"^\w+:", "", folder).split("/") if part])
    parts = [part for part in re.sub(r"^\w+:", "", file.path).split("/") if part][depth:-1]
    return {unquote(name): unquote(value) for name, sign, value in (part.partition("=") for part in parts) if sign}


def local_files(path: str) -> list[InputFile]:
    if os.path.isfile(path):
        paths = [path]
    else:
        roots = [path] if os.path.isdir(path) else [p for p in glob.glob(path, recursive=True) if is_data(p)]
        paths = list({file for root in roots for file in _walk(root)})
    stats = {name: os.stat(name) for name in paths}
    return [InputFile(name, stat.st_size, stat.st_mtime_ns, local=True) for name, stat in stats.items()]


def is_data(path: str) -> bool:
    return not _CLUTTER.match(os.path.basename(path))


def _walk(path: str) -> Iterator[str]:
    if not os.path.isdir(path):
        if not os.path.exists(path):
            raise InputError(f"{path} is a link to nothing. Repair or remove it.")
        yield path
        return
    try:
        names = os.listdir(path)
    except OSError as error:
        raise InputError(f"The folder {path} cannot be read: {error.strerror}. Check its permissions.") from None
    for name in filter(is_data, names):
        yield from _walk(os.path.join(path, name))
