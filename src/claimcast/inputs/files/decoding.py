"""The encoding of a text file."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from claimcast.core.errors import InputError
from claimcast.core.messages import Option

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BLOCK_BYTES = 1 << 22
_SAMPLE_BYTES = 1 << 16


def resolve_encoding(path: Path, encoding: str | None) -> str:
    """Return the encoding of the byte-order mark, or else `encoding`, or else the detected one."""
    with path.open("rb") as file:
        prefix = file.read(4)
    for mark, marked_encoding in _BYTE_ORDER_MARKS.items():
        if prefix.startswith(mark):
            return marked_encoding
    return _validate_encoding(str(encoding)) if encoding else _detect_encoding(path)


def decode_blocks(path: Path, encoding: str) -> Iterator[str]:
    """Yield the text of `path` in blocks. Raise at the first line that is not valid in `encoding`."""
    decoder, line_number = codecs.getincrementaldecoder(encoding)(), 1
    try:
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                text = decoder.decode(block)
                yield text
                line_number += text.count("\n")
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line_number += error.object[: error.start].count(b"\n")
        raise InputError(
            t"Line {line_number} of {path.name} is not valid {encoding}. Give the right "
            t"{Option('encoding')}, or save the file again as UTF-8."
        ) from None


def _validate_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError, ValueError:
        raise InputError(t"{Option('encoding', name)} is not known. Try utf-8, cp1252 or cp1250.") from None
    return codecs.lookup(name).name.removesuffix("-sig")


def _detect_encoding(path: Path) -> str:
    sample = _read_sample(path)
    if not sample:
        return "utf-8"
    from charset_normalizer import from_bytes

    # Only UTF-16 has null bytes. Tables are not prose, so the threshold on irregular text is disabled.
    candidates = ["utf_16_le", "utf_16_be"] if b"\0" in sample else ["utf_8", "cp1252"]
    matches = from_bytes(sample, cp_isolation=candidates, threshold=float("inf"), preemptive_behaviour=False)
    encodings = [match.encoding for match in matches]
    if not encodings:
        raise InputError(
            t"{path.name} is not a workbook, Parquet, or text in UTF-8, UTF-16 or cp1252. Save it as CSV or "
            t"xlsx, or give its encoding, as in {Option('encoding', 'cp1250')}."
        )
    return codecs.lookup("utf_8" if "utf_8" in encodings else encodings[0]).name


def _read_sample(path: Path) -> bytes:
    """Return the first block that is not ASCII text, ending between two characters. b"" if there is none."""
    with path.open("rb") as file:
        while block := file.read(_SAMPLE_BYTES):
            if b"\0" in block:
                return block
            if not block.isascii():
                return block + file.readline()
    return b""
