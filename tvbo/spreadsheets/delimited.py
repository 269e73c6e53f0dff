"""CSV and its kin, in whichever encoding and with whichever separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from functools import partial

from tvbo.spreadsheets.cells import Cell
from tvbo.spreadsheets.sheet import Sheet

_SEPARATORS = "\t;,|"
_SAMPLE = 4096  # bytes that show the encoding
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def delimited_sheets(content: bytes, name: str) -> list[Sheet]:
    """The file as each likely separator would split it. Its header then shows the right one."""
    text = _decoded(content, name).rstrip("\x1a")  # DOS ends a file so
    if stated := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        text, separators = text[stated.end() :], [stated[1]]
    else:
        separators = [separator for separator in _SEPARATORS if separator in text] or [","]
        last_line = text.rstrip()[-_SAMPLE:].splitlines()[-1:]
        if not set(_SEPARATORS).intersection(*last_line):
            separators.append(" ")
    return [Sheet(name, partial(_rows, text, each, name), each) for each in separators]


def _decoded(content: bytes, name: str) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    sample = content[:_SAMPLE]
    # In UTF-16 without a mark, every other byte of plain text is zero.
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if sample[zeros::2].count(0) > len(sample) / 4 > 10 * sample[others::2].count(0):
            return content.decode(encoding, "replace")
    if re.search(rb"[\x01-\x08]", sample):
        raise ValueError(f"{name} is neither text nor a workbook. Save it as CSV or xlsx.")
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _rows(text: str, separator: str, name: str) -> Iterator[list[Cell]]:
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        for line in io.StringIO(text, newline=""):
            # numpy puts a # before the header, which would count as a column.
            yield line.strip().removeprefix("# ") if separator == " " else line
        ended = True

    row = 1
    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if ended:  # the reader looked past the last line for a closing quote
                raise csv.Error
            yield [*cells]
            row += 1
    except csv.Error:
        raise ValueError(
            f'{name}, row {row}: a quotation mark (") is never closed, or a cell has more than '
            f"{csv.field_size_limit():,} characters."
        ) from None
