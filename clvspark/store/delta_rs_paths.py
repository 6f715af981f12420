"""Letting the `deltalake` package remove files that Spark wrote.

In a table's log, Spark leaves the letters of a path that are outside ASCII as they are, and the package escapes them.
Readers compare those paths as text, so the package's removal of such a file would have no effect, and the old rows
would stay beside the new. One commit that changes no row therefore first enters these files in the package's spelling.
Each gets a second name for that, as the package's VACUUM would delete a file that is both removed and in use.
"""

import json
import os
import string
import tempfile
import time
from urllib.parse import quote, unquote

import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from clvspark.store.backend import NOTE, WriteConflict

_PLAIN_WRITERS = 4  # Later versions of the protocol ask more of a commit than this one gives.


def respell(table: DeltaTable, folder: str, note: str) -> None:
    files = pa.table(table.get_add_actions(flatten=True)).to_pylist()
    if not (files := [each for each in files if not each["path"].isascii()]):
        return
    if table.protocol().min_writer_version > _PLAIN_WRITERS:
        raise DeltaError("it has cohorts with letters outside ASCII, and newer features of Delta Lake")
    now, columns = round(time.time() * 1000), table.metadata().partition_columns
    about = {"timestamp": now, "operation": "RESPELL PATHS", "operationParameters": {}, NOTE: note}
    actions: list[dict[str, object]] = [{"commitInfo": about}]
    for each in files:
        partition = {name: each[f"partition.{name}"] for name in columns}
        file = {"partitionValues": partition, "size": each["size_bytes"], "dataChange": False}
        renamed = f"{each['path'].removesuffix('.parquet')}-{now}.parquet"
        os.link(f"{folder}/{unquote(each['path'])}", f"{folder}/{unquote(renamed)}")
        escaped = quote(renamed, safe=string.punctuation)
        actions.append({"remove": file | {"path": each["path"], "deletionTimestamp": now}})
        actions.append({"add": file | {"path": escaped, "modificationTime": each["modification_time"]}})
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        with open(draft := f"{scratch}/commit", "w", encoding="utf-8") as stream:
            stream.writelines(json.dumps(action) + "\n" for action in actions)
        try:  # A link appears whole, and never replaces a rival's commit.
            os.link(draft, f"{folder}/_delta_log/{table.version() + 1:020}.json")
        except FileExistsError as error:
            raise WriteConflict(folder) from error
    table.update_incremental()
