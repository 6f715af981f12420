"""What Delta's errors mean for the table that was being read or written."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from clvspark.engines.faults import denial
from clvspark.errors import StorageError
from clvspark.store.backend import WriteConflict, occupied

_ABSENT = re.compile(
    r"NOT_FOUND|MISSING_DELTA_TABLE|DELTA_ONLY_OPERATION|DOES_NOT_EXIST|NOT_A_DELTA_TABLE|EXPECT_TABLE_NOT_VIEW"
    r"|DELTA_NO_COMMITS_FOUND|not a Delta table"
)
_CONFLICT = re.compile(r"Concurrent\w+Exception|(Metadata|Protocol)ChangedException|DELTA_CONCURRENT|DELTA_\w+_CHANGED")
_OCCUPIED = re.compile(r"NON_EMPTY_LOCATION|ALREADY_EXISTS|DELTA_PATH_EXISTS|is not empty")
_NO_SUCH_PLACE = re.compile(
    r"REQUIRES_SINGLE_PART_NAMESPACE|INVALID_SCHEMA_OR_RELATION_NAME|No FileSystem for scheme"
    r"|DELTA_INVALID_PARTITION_PATH|Class \S+FileSystem not found"
)
_UNWRITABLE = re.compile(
    r"CANNOT_CREATE_LOG_PATH|Permission denied|AccessDenied|ParentNotDirectory|Mkdirs failed|No space left on device"
)


def means_absent(error: Exception) -> bool:
    return bool(_ABSENT.search(str(error)))


@contextmanager
def storage_errors(where: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        text = f"{type(error).__name__} {error}"
        if cause := _NO_SUCH_PLACE.search(text):
            message = (
                f"Spark cannot use {where} ({cause[0]}). Check the output: its catalog or file system must be set "
                "up in this session, and a schema's name may have only letters, digits and underscores."
            )
        elif _CONFLICT.search(text):
            raise WriteConflict(where) from error
        elif _OCCUPIED.search(text):
            raise occupied(where) from error
        elif cause := _UNWRITABLE.search(text):
            message = f"Cannot write {where} ({cause[0]}). Choose an output folder that you can write to."
        elif denied := denial(error):
            message = f"Spark cannot use {where}: {denied}"
        else:
            raise
        raise StorageError(message) from error
