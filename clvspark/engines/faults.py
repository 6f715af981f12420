"""What lies under an error from Spark. The JVM's errors reach Python only as text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from clvspark import errors
from clvspark.errors import ClvsparkError, InputError, SetupError, StorageError, without_passwords

_PASSING = re.compile(
    r"Connection (?:refused|reset)|ConnectException|SocketTimeout|[Tt]imed out|UnknownHost|NoRouteToHost|NoHttpResponse"
    r"|Unable to execute HTTP|Expired\w*Token|[Tt]oken (?:\S+ )?(?:has |is )?expired|SlowDown|Throttl|Too Many Requests"
    r"|Service ?Unavailable|Status Code: 5\d\d|BlockMissing|Could not obtain block|SafeModeException|StandbyException"
)
DENIED = re.compile(
    r"AccessDenied|AccessControl|Permission denied|Forbidden"
    r"|PERMISSION_DENIED|INSUFFICIENT_PERMISSIONS|UNAUTHORIZED_ACCESS"
)
_UDF_MEMORY = re.compile(r"USER_CODE_ERROR\.(?:MEMORY_LIMIT|OOM)|UDF_PYSPARK_ERROR\.OOM")
_RAISED = re.compile(r"^\s*clvspark\.errors\.(\w+): (.+)$", re.MULTILINE)
_NOT_SHIPPED = "No module named 'clvspark"
_CLASS_NAMES = re.compile(r"^(?:Caused by: |[\w.$]+(?:Exception|Error): )+")


def _lines(error: BaseException) -> list[str]:
    """Those that say something, and are not frames of a stack."""
    lines = (line.strip(": \t") for line in str(error).splitlines())
    return [
        line
        for line in lines
        if line and not line.startswith(("at ", "... ", "File ")) and "error occurred" not in line
    ]


def passing_fault(error: BaseException) -> str | None:
    """The cause and the next step, if the network or the storage failed in a way that may not last."""
    if found := [line for line in _lines(error) if _PASSING.search(line)]:
        said = _CLASS_NAMES.sub("", min(found, key=len))[:300].rstrip(".")
        return f"{said}. The storage or the network failed, so running again may help."
    return None


def denial(error: BaseException) -> str | None:
    """The cause and the next step, if the job lacks a permission."""
    if found := [line for line in _lines(error) if DENIED.search(line)]:
        said = _CLASS_NAMES.sub("", found[0])[:300].rstrip(".")
        return f"{said}. The job's identity lacks a permission: have it granted, or use another place."
    return None


def cause(error: BaseException, deepest: bool = False) -> str:
    """One line: the error's first, or that of the last of its causes."""
    lines = _lines(error) or [type(error).__name__]
    causes = [line for line in lines if line.startswith("Caused by")]
    return (
        passing_fault(error)
        or denial(error)
        or _CLASS_NAMES.sub("", causes[-1] if deepest and causes else lines[0])[:400]
    )


@contextmanager
def executor_errors() -> Iterator[None]:
    """Raise an error of ours that happened on an executor as itself, without Spark's wrapping."""
    try:
        yield
    except errors.ClvsparkError:
        raise
    except Exception as error:
        if found := _RAISED.search(str(error)):
            raise getattr(errors, found[1])(found[2]) from None
        if _UDF_MEMORY.search(str(error)):
            raise errors.SetupError(
                "Python ran out of the memory that this compute allows a UDF. Use fewer covariates or bootstrap "
                "samples, or a cluster of your own, which has no such limit."
            ) from error
        if _NOT_SHIPPED in str(error):
            raise errors.SetupError(
                "Spark's executors cannot import clvspark. Install it on them, or pass a .zip of it with --py-files."
            ) from error
        raise


@contextmanager
def job_errors() -> Iterator[None]:
    """Turn the failures of a Spark job that a user can cure into one message."""
    try:
        with executor_errors():
            yield
    except ClvsparkError:
        raise
    except Exception as error:
        text = str(error)
        if "OutOfMemoryError" in text:
            raise SetupError(
                "Spark ran out of memory. Raise spark.driver.memory for a local session or spark.executor.memory on "
                "a cluster, or raise spark.sql.shuffle.partitions."
            ) from error
        if "No space left on device" in text:
            remedy = "Free some, or set spark.local.dir to a larger disk."
            raise SetupError(f"Spark ran out of disk space. {remedy}") from error
        if fault := passing_fault(error):
            raise StorageError(f"Spark lost its storage: {without_passwords(fault)}") from error
        if fault := denial(error):
            raise StorageError(f"Spark was refused: {without_passwords(fault)}") from error
        unreadable = re.search(r"(?:while reading file|read footer for file:) (\S+?)\.?\s", text)
        if file := unreadable or re.search(r"(\S+) is not a Parquet file", text):
            raise InputError(
                without_passwords(f"Spark cannot read {file[1]} ({cause(error, deepest=True)}). ")
                + "If that is a passing fault of the storage, running again may help. Otherwise the file is damaged, "
                "was removed, or has other column types than the files beside it: restore or replace it."
            ) from error
        raise
