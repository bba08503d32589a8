"""The text of a CSV file: its compression, its encoding, and chunks that end between rows."""

import codecs
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
from fsspec.compression import compr

from rattus_dist.errors import DataError, ParameterError
from rattus_dist.files.storage import Location

HEAD_BYTES = 2**20
_CHUNK_CHARACTERS, MOST_ROW_CHARACTERS = 8 * 2**20, 32 * 2**20
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bz2",
    rb"\xfd7zXZ": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
}
_OTHER_FORMATS = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or a zip archive",
    rb"ARROW1|FEA1": "a Feather or Arrow file",
    rb"PAR1": "a Parquet file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format 3": "a SQLite database",
    rb"%PDF-": "a PDF file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"(RD[AX]\d\n)?X\n\x00": "an R data file",
    rb"""\s*(\[\s*)?\{\s*["}]""": "JSON",
    rb"\s*<(\?xml|!DOCTYPE|html|table)": "HTML or XML",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def opened(location: Location) -> Iterator[IO[bytes]]:
    with location.filesystem.open(location.path, "rb") as file:
        start = file.read(10)
        file.seek(0)
        method = next((name for mark, name in _COMPRESSIONS.items() if re.match(mark, start)), None)
        if method is None:
            yield file
            return
        try:
            if method in ("zstd", "lz4"):
                yield io.BufferedReader(pa.CompressedInputStream(file, method))
            else:
                yield compr[method](file, mode="rb")
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise DataError(
                f"{location} is a truncated or damaged {method} file: {error}"
            ) from None


def is_blank(location: Location) -> bool:
    with opened(location) as file:
        head = file.read(1024)
    return len(head) < 1024 and not head.strip(b" \t\r\n\0\xef\xbb\xbf\xff\xfe")


def encoding_of(location: Location, head: bytes, given: str | None) -> str:
    """Refuses what is no text."""
    unmarked = [
        head[:1024].decode(name, "ignore").encode()
        for mark, name in _MARKS.items()
        if head.startswith(mark)
    ]
    for mark, name in _OTHER_FORMATS.items():
        if re.match(mark, [*unmarked, head][0]):
            raise DataError(f"{location} is {name}, not CSV; save the table as CSV or Parquet.")
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if given is not None:
        try:
            "".encode(given)
        except (LookupError, ValueError):
            raise ParameterError(f"Unknown encoding {given!r}.") from None
        return codecs.lookup(given).name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", head[:4096])) > len(head[:4096]) / 100:
        raise DataError(f"{location} is a binary file, not CSV; save the table as CSV or Parquet.")
    return "utf-8"


def undecodable(location: Location, encoding: str) -> str | None:
    """What keeps the file from being read in this encoding, if anything does."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with opened(location) as file:
        while True:
            chunk = file.read(HEAD_BYTES)
            try:
                line += decoder.decode(chunk, final=not chunk).count("\n")
            except UnicodeDecodeError as error:
                line += error.object[: error.start].count(b"\n")
                return (
                    f"{location} is not {encoding} text: line {line:,} has the byte "
                    f"0x{error.object[error.start]:02x}. Name its code page, such as "
                    "--encoding cp1252 for Western Windows."
                )
            if not chunk:
                return None


@cache
def _grammar(delimiter: str, is_padded: bool, style: str) -> tuple[str, str]:
    """Patterns for whole cells with what ends them, and for one more that is still open."""
    ends, pad = rf"\r\n\x{{{ord(delimiter):x}}}", " *" * is_padded
    inside = r'(?:[^"\\]|\\(?s:.))*' if style == "backslash" else '(?:[^"]|"")*'
    cells = [f'{pad}"{inside}" *', f'{pad}(?:[^"{ends}{pad[:1]}][^{ends}]*)?']
    if style == "lenient":  # As in "Best" ever: harmless, unless the quotes span rows.
        cells.append(rf'{pad}"(?:[^"\r\n]|"")*"[^"{ends}][^{ends}]*')
    whole = rf"\A(?:(?:{'|'.join(cells)})[{ends}])*"
    return whole, f'{whole}{pad}"{inside}'


def _unescaped(text: str, delimiter: str) -> str:
    """Spark's quoting as the usual one. Outside quotes, a backslash is itself."""
    quoted = rf'(?<![^\r\n{re.escape(delimiter)}])"(?:[^"\\]|\\.)*+"'
    escapes = {'\\"': '""', "\\\\": "\\"}
    return re.sub(
        quoted,
        lambda cell: re.sub(r"\\.", lambda pair: escapes.get(pair[0], pair[0]), cell[0]),
        text,
        flags=re.S,
    )


def in_usual_quoting(text: str, delimiter: str, is_padded: bool) -> str | bool:
    """Whole rows with quotes doubled. Otherwise, whether more text could complete them."""
    if '"' not in text:
        return text
    lines = pa.array([text + "\n"], pa.large_string())
    for style in ("strict", *["backslash"] * ('\\"' in text), "lenient"):
        whole, unfinished = _grammar(delimiter, is_padded, style)
        if pc.match_substring_regex(lines, whole + r"\z")[0].as_py():
            return _unescaped(text, delimiter) if style == "backslash" else text
    styles = ("lenient", "backslash")
    unfinished = "|".join(_grammar(delimiter, is_padded, style)[1] + r"\z" for style in styles)
    return pc.match_substring_regex(lines, unfinished)[0].as_py()


def line_ends(text: str) -> int:
    return text.count("\n") or text.count("\r")


def _unclosed(
    location: Location, text: str, delimiter: str, is_padded: bool, line: int
) -> DataError:
    sound = f"(?P<sound>{_grammar(delimiter, is_padded, 'lenient')[0]})"
    start = len(pc.extract_regex(pa.array([text], pa.large_string()), sound)[0]["sound"].as_py())
    return DataError(
        f"{location} has a quote that does not close its cell, and would swallow the rows after "
        f"it, in line {line + line_ends(text[:start]):,}. Quote the cell, and double the quotes "
        "inside it."
    )


def chunks(
    location: Location, text: IO[str], delimiter: str, is_padded: bool, line: int
) -> Iterator[tuple[str, int]]:
    """Each with its first line's number.

    Parsers read on past a stray quote without a word, so each chunk is checked first.
    """

    def lines(size: int) -> str:
        start, rest = text.read(size), text.readline(MOST_ROW_CHARACTERS)
        if len(rest) == MOST_ROW_CHARACTERS:
            raise DataError(f"{location} has a line of over {MOST_ROW_CHARACTERS:,} characters.")
        return start + rest

    while chunk := lines(_CHUNK_CHARACTERS):
        size = 1
        while isinstance(found := in_usual_quoting(chunk, delimiter, is_padded), bool):
            if not (found and size < MOST_ROW_CHARACTERS and (more := lines(size))):
                raise _unclosed(location, chunk, delimiter, is_padded, line)
            chunk, size = chunk + more, 2 * size
        yield found, line
        line += line_ends(chunk)
