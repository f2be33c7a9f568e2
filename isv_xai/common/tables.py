"""Text and CSV files as people save them: the one place where they are decoded."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from isv_xai.common.files import PathLike
from isv_xai.errors import IsvError, first_line

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
DELIMITERS = ",;\t|"
SAMPLE_ROWS = 30
CODE_FENCE = re.compile(r"\A(\s*)```\w*[ \t]*(\n.*\n)```\s*\Z", re.DOTALL)
EXCEL_SEPARATOR = re.compile(r'\A"?sep=(.)"?[ \t]*(?=\n)', re.IGNORECASE)
END = "\ue000"  # a last row of our own: it goes missing if a quote is left open


@dataclass(frozen=True, slots=True)
class Row:
    line: int  # where the row starts in the file, from 1
    cells: tuple[str, ...]  # trimmed

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    path: PathLike
    delimiter: str
    header: Row
    rows: tuple[Row, ...]  # below the header, without the blank ones

    def column(self, *names: str) -> int | None:
        """The column with the first of these names that the header has, however it is capitalised."""
        titles = [fold(title) for title in self.header.cells]
        for name in map(fold, names):
            if titles.count(name) > 1:
                raise self.error(self.header, f"two columns are named {name!r}. Rename or remove one.")
            if name in titles:
                return titles.index(name)
        return None

    def require(self, *names: str) -> int:
        """Like `column`, but a missing column is an error."""
        column = self.column(*names)
        if column is None:
            found = ", ".join(repr(title[:30]) for title in self.header.cells[:6])
            raise self.error(
                self.header, f"no column is named {names[0]!r}; the header starts {found}. Name one so."
            )
        return column

    def error(self, row: Row, message: str) -> IsvError:
        return error_at(self.path, row.line, message)


def error_at(path: PathLike, line: int, message: str) -> IsvError:
    return IsvError(f"{path}, line {line}: {message}")


def tidy(name: str) -> str:
    """A name with composed accents and single spaces, so that names that look alike are equal."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def fold(name: str) -> str:
    """A name without case, accents or punctuation between words, for matching titles."""
    letters = (c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    return " ".join(re.sub(r"[-_.:]", " ", "".join(letters)).split())


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """A file's text with \\n line ends. A byte-order mark decides; else `encoding`; else UTF-8."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise IsvError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    if raw.startswith(WORKBOOKS):
        raise IsvError(f"{path} is a workbook or an archive, not text. Save it as CSV (UTF-8).")
    text = _decode(path, raw, _marked_encoding(raw) or encoding or "utf-8")
    text = CODE_FENCE.sub(r"\1\2", text.replace("\r\n", "\n").replace("\r", "\n"))
    if not text.strip():
        raise IsvError(f"{path} is empty. Check that it was saved or exported in full.")
    return text


def read_table(
    path: PathLike, encoding: str | None = None, *, titles: Collection[str] = (), ragged: bool = False
) -> Table:
    """A table separated by commas, semicolons, tabs or bars, with at least one row below its header.

    The header is the first row that holds one of `titles`, so notes above it are skipped; failing
    that, it is the first row. Unless `ragged`, every row must be as wide as the header.
    """
    return parse_table(path, read_text(path, encoding), titles=titles, ragged=ragged)


def parse_table(path: PathLike, text: str, *, titles: Collection[str] = (), ragged: bool = False) -> Table:
    """`read_table` for text that is already read."""
    text, delimiter = _find_delimiter(path, text, titles)
    rows = list(_rows(path, text, delimiter))
    start = _find_header(rows, titles) or 0
    if len(rows) < start + 2:
        raise IsvError(f"{path} has no rows below its header. Check that it was saved or exported in full.")
    header = Row(rows[start].line, rows[start].cells[: _width(rows[start])])
    table = Table(path, delimiter, header, tuple(rows[start + 1 :]))
    if not ragged:
        check_widths(table)
    return table


def read_rows(path: PathLike, encoding: str | None = None) -> list[Row]:
    """Every row that is not blank, for files that may have no header."""
    return list(_rows(path, *_find_delimiter(path, read_text(path, encoding), ())))


def check_widths(table: Table) -> None:
    """Refuse a row that is cut short or spills past the header: its cells may be in the wrong columns."""
    width = len(table.header.cells)
    for row in table.rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise table.error(
                row,
                f"this row has {len(row.cells)} cells, but the header on line {table.header.line} has "
                f"{width}. Give each column one cell, quote cells that hold {table.delimiter!r}, "
                "and remove titles and notes.",
            )


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by the zero byte beside each Latin letter.
    even, odd = raw[:200:2], raw[1:200:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def _decode(path: PathLike, raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(re.findall(rb"\r\n?|\n", raw[: error.start])) + 1
        raise error_at(
            path,
            line,
            f"byte 0x{error.object[error.start]:02x} is not {encoding} text. Save the file as UTF-8, "
            "or name its encoding, such as cp1252 or cp1250.",
        ) from error
    except (LookupError, UnicodeError) as error:
        raise IsvError(f"{encoding!r} is not a text encoding. Try utf-8, cp1252 or cp1250.") from error


def _rows(path: PathLike, text: str, delimiter: str) -> Iterator[Row]:
    lines = chain(io.StringIO(text + "\n"), [END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            if raw == [END]:
                return
            if raw and raw[-1].endswith(END):
                raise error_at(path, line, "a quote is opened and never closed. Close or remove it.")
            cells = tuple(cell.replace("\0", "").strip() for cell in raw)
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise error_at(path, line, f"{first_line(error)}. Look for a quote that is never closed.") from error


def _width(row: Row) -> int:
    return max(column for column, cell in enumerate(row.cells) if cell) + 1


def _find_header(rows: list[Row], titles: Collection[str]) -> int | None:
    wanted = set(map(fold, titles))
    sample = rows[:SAMPLE_ROWS]
    holders = [i for i, row in enumerate(sample) if wanted.intersection(map(fold, row.cells))]
    if not holders:
        return None
    # A note such as "Seats,460" may hold a title too, but it is narrower than the table.
    usual = Counter(map(_width, sample)).most_common(1)[0][0]
    first = holders[0]
    return next((i for i in holders if _width(sample[first]) < usual <= _width(sample[i])), first)


def _find_delimiter(path: PathLike, text: str, titles: Collection[str]) -> tuple[str, str]:
    """The text without Excel's `sep=` line, and the delimiter that best lines rows up under a header."""
    if declared := EXCEL_SEPARATOR.match(text):
        return text[declared.end() :], declared[1]

    def fit(delimiter: str) -> tuple[bool, bool, int, int]:
        sample: list[Row] = []
        with suppress(IsvError):  # reported later, if this delimiter wins
            sample.extend(islice(_rows(path, text, delimiter), SAMPLE_ROWS))
        start = _find_header(sample, titles)
        widths = [len(row.cells) for row in sample[start or 0 :]] or [0]
        width = widths[0] if start is not None else Counter(widths).most_common(1)[0][0]
        return start is not None, width > 1, widths.count(width) if width > 1 else 0, width

    return text, max(DELIMITERS, key=fit)
