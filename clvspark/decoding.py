"""From a file's bytes to its text: compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from clvspark.errors import InputError

MAX_BYTES = 256 * 2**20
LEGACY = "cp1252"
# UTF-32's marks come first, because one of them starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# An accent in UTF-8, or a word in another script: Western text has no such run of high bytes.
_NOT_WESTERN = re.compile(rb"\xc3[\xa0-\xbf]|[\xa1-\xff]{4}")
# Two characters of Shift-JIS, or one that starts with a byte which Western text all but never has.
_JAPANESE = re.compile(rb"(?:[\x81-\x9f][\x40-\xfc]){2}|[\x82\x83\x88\x89\x8b\x8d\x8f\x90\x98\x9b\x9d][\x40-\xfc]")


def packing(start: bytes) -> str | None:
    """The usual extension of the compression that a file's first bytes show."""
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return ".bz2"
    magic = {b"\x1f\x8b": ".gz", b"\xfd7zXZ\x00": ".xz", b"PK\x03\x04": ".zip"}
    return next((extension for mark, extension in magic.items() if start.startswith(mark)), None)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the ways in which a file fails to open or unpack into one message."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"There is no file at {name}. Check the path.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read: {cause}. Check that it is a complete, readable file.") from None


def unpacked(stream: IO[bytes], name: str) -> Any:
    """A stream of the content without its compression. A workbook is a zip archive too, and stays one."""
    kind = packing(stream.read(10))
    stream.seek(0)
    if kind == ".zip":
        archive = zipfile.ZipFile(stream)
        members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if "[Content_Types].xml" in members:
            stream.seek(0)
            return stream
        if len(members) != 1:
            raise InputError(f"{name} is an archive of {len(members)} files. Unpack it, or save it as .xlsx or CSV.")
        return archive.open(members[0])
    openers: dict[str | None, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
    return openers[kind](stream) if kind else stream


def is_utf8(data: bytes) -> bool:
    try:
        if not data.isascii():
            data.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _japanese(head: bytes) -> re.Match[bytes] | None:
    """Most of Shift-JIS is also Windows-1252, as runs of quotation marks and accents."""
    try:
        codecs.getincrementaldecoder("cp932")().decode(head)
    except UnicodeDecodeError:
        return None
    return _JAPANESE.search(head)


def find_encoding(head: bytes, valid_utf8: bool, given: str | None, name: str) -> str:
    """`valid_utf8` is about the whole file: an export's first accent may come on its last line."""
    found = next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None) or given
    if found == "utf-8-sig":
        found = "utf-8"
    if found in (None, "utf-16") and b"\x00" in head[:2000] and not head.startswith(tuple(_MARKS)):
        even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
        if max(even, odd) > len(head[:2000]) / 4 > 4 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        if even + odd > len(head[:2000].rstrip(b"\x00")) / 100:
            raise InputError(f"{name} is not text, Parquet or an .xlsx workbook. Save it as one of these.")
    if found == "utf-8" and not valid_utf8:
        raise InputError(f"{name} should be UTF-8, but has bytes that are not. Save it again, or correct `encoding`.")
    if not found and not valid_utf8 and (odd_text := _japanese(head) or _NOT_WESTERN.search(head)):
        line = head.count(b"\n", 0, odd_text.start()) + 1
        raise InputError(
            f"{name} is not all UTF-8, and line {line} does not look like Windows-1252 either. Save it as UTF-8, "
            "or set `encoding` to its code page, such as shift_jis, windows-1251, gbk or windows-1252."
        )
    return found or ("utf-8" if valid_utf8 else LEGACY)


def decode(data: bytes, encoding: str, name: str, *, partial: bool = False) -> str:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data, not partial).lstrip("\ufeff")
    except UnicodeError:
        if encoding == LEGACY:
            # Five bytes have no character there. They keep their own, so that different ids stay different.
            return data.decode("latin-1").translate(str.maketrans(*latin1_differences(LEGACY)))
        raise InputError(f"{name} is not valid {encoding}. Set `encoding` to the one it was saved in.") from None


def latin1_differences(encoding: str) -> tuple[str, str]:
    """For a one-byte encoding: the characters that Latin-1 reads wrongly, and the right ones."""
    pairs = [(chr(byte), bytes([byte]).decode(encoding, "ignore")) for byte in range(128, 256)]
    pairs = [(read, meant) for read, meant in pairs if meant and meant != read]
    return "".join(read for read, _ in pairs), "".join(meant for _, meant in pairs)


def partly_unpacked(start: bytes, name: str, size: int) -> bytes:
    """Up to `size` bytes of content from a file's first bytes."""
    stream = unpacked(io.BytesIO(start), name)
    parts: list[bytes] = []
    with suppress(EOFError):  # The first bytes end in the middle of the stream.
        while len(parts) * 1024 < size and (part := stream.read1(1024)):
            parts.append(part)
    return b"".join(parts)


def text_of(data: bytes, name: str, encoding: str | None) -> str:
    return decode(data, find_encoding(data, is_utf8(data), encoding, name), name)


def within_limit(size: int, name: str, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"{name} can only be read in one piece, and is larger than the limit of {limit // 2**20} MB for that. "
            "Save it as Parquet, or as UTF-8 CSV or JSON Lines that is plain or gzipped."
        )


def content(path: str | os.PathLike[str], most_bytes: int | None = None, limit: int = MAX_BYTES) -> bytes:
    """All of the file, unpacked, or one byte more than `most_bytes`."""
    name = os.path.expanduser(path)
    with reading(name), open(name, "rb") as stream:
        data: bytes = unpacked(stream, name).read((most_bytes or limit) + 1)
    within_limit(len(data), name, limit)
    return data


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, without its byte-order mark."""
    return text_of(content(path), os.fspath(path), encoding)
