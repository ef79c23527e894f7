"""The one place that turns a file's bytes into text."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from podgravity.errors import InputError

MIB = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Our formats are mostly ASCII, so UTF-16 without a mark shows by where its zero bytes fall.
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return "utf-8-sig"


def too_large(path: Path, limit: int) -> InputError:
    return InputError(f"{path}: larger than the limit of {limit // MIB:,} MiB for this kind of input")


@contextmanager
def opened(path: Path, *, limit: int) -> Iterator[TextIO]:
    """Kubernetes' names are ASCII, so bytes of a legacy code page can only be in text that we ignore."""
    try:
        if path.stat().st_size > limit:
            raise too_large(path, limit)
        with path.open("rb") as raw:
            head = raw.peek(256)[:256]
            if head.startswith(_ARCHIVES):
                raise InputError(f"{path}: this is an archive or a workbook; unpack it or save it as text")
            yield io.TextIOWrapper(raw, encoding=_encoding(head), errors="replace")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def read(path: Path, *, limit: int) -> str:
    with opened(path, limit=limit) as stream:
        content = stream.read(limit + 1)  # a pipe has no size to check beforehand
    if len(content) > limit:
        raise too_large(path, limit)
    return content
