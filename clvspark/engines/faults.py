"""What lies under an error from Spark. The JVM's errors reach Python only as text."""

import re

_PASSING = re.compile(
    r"Connection (?:refused|reset)|ConnectException|SocketTimeout|[Tt]imed out|UnknownHost|NoRouteToHost|NoHttpResponse"
    r"|Unable to execute HTTP|Expired\w*Token|[Tt]oken (?:\S+ )?(?:has |is )?expired|SlowDown|Throttl|Too Many Requests"
    r"|Service ?Unavailable|Status Code: 5\d\d|BlockMissing|Could not obtain block|SafeModeException|StandbyException"
)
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


def cause(error: BaseException, deepest: bool = False) -> str:
    """One line: the error's first, or that of the last of its causes."""
    lines = _lines(error) or [type(error).__name__]
    causes = [line for line in lines if line.startswith("Caused by")]
    return passing_fault(error) or _CLASS_NAMES.sub("", causes[-1] if deepest and causes else lines[0])[:400]
