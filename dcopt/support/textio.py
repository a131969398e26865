"""Reads text files as people save them, and writes files so that a crash cannot damage them."""

import codecs
import gzip
import io
import json
import logging
import os
import secrets
import shutil
import zlib
from pathlib import Path
from typing import Any

from dcopt.support.errors import InputError

logger = logging.getLogger(__name__)

LARGEST_FILE = 200_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP = b"\x1f\x8b"
_OTHER_PACKINGS = {
    b"PK\x03\x04": "zip",
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"7z\xbc\xaf": "7z",
    b"BZh91AY": "bzip2",
}


def format_suffix(path: str | os.PathLike[str]) -> str:
    """The suffix in lower case, or the one before `.gz`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a file is given by its path, not by a {type(path).__name__}")
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def read_bytes(path: str | os.PathLike[str], limit: int = LARGEST_FILE) -> bytes:
    """The contents of a file, unpacked if it is gzipped. Both sizes are at most `limit` bytes."""
    try:
        with open(os.fspath(path), "rb") as file:
            data = _read_up_to(file, limit, f"{path} is larger than")
        if data.startswith(_GZIP):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
                data = _read_up_to(packed, limit, f"{path} unpacks to more than")
    except InputError:
        raise
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    for mark, packing in _OTHER_PACKINGS.items():
        if data.startswith(mark):
            raise InputError(f"{path} is packed with {packing}; unpack it, or use gzip")
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:100]:
        raise InputError(f"{path} is a tar archive; unpack it")
    return data


def read_text(path: str | os.PathLike[str], limit: int = LARGEST_FILE) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    data = read_bytes(path, limit)
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8" or b"\0" in data:
            raise InputError(f"{path} is not text, or is cut off: {error.reason}") from None
        logger.warning("%s is not UTF-8, and is read as Windows-1252", path)
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: str | os.PathLike[str], limit: int = LARGEST_FILE) -> Any:
    """The document in a JSON file. A key that is given twice is an error."""
    text = read_text(path, limit)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace a file's contents all at once, or not at all."""
    data = content.encode() if isinstance(content, str) else content
    target = Path(os.path.realpath(path))
    # A name may have 255 bytes, and a character takes up to four.
    scratch = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.tmp"
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            # A device or a pipe must be written to, never replaced.
            Path(path).write_bytes(data)
            return
        try:
            with open(scratch, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _read_up_to(file: io.BufferedIOBase, limit: int, complaint: str) -> bytes:
    chunks, size = [], 0
    while chunk := file.read(1 << 20):
        chunks.append(chunk)
        size += len(chunk)
        if size > limit:
            raise InputError(f"{complaint} the limit of {limit // 1_000_000} MB")
    return b"".join(chunks)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of its ASCII characters.
    head = data[:200]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) // 4 and not head[1 - offset :: 2].count(0):
            return encoding
    return "utf-8"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip() in table:
            raise ValueError(f"the key `{key}` is given twice")
        table[key.strip()] = value
    return table
