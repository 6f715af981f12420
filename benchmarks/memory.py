"""The most memory that a process has held."""

import re
from pathlib import Path


def peak_bytes(process: int | str = "self") -> int:
    """Zero where there is no /proc. `getrusage` would count what the process's parent held, too."""
    status = Path(f"/proc/{process}/status")
    found = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else 0
