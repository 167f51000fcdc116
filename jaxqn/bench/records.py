"""The benchmark's CSV file. docs/benchmarking.md describes the format, which is a promise."""

import codecs
import csv
import io
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

FORMAT = 2
StrPath = str | PathLike[str]


class Record(NamedTuple):
    """One method on one start of one problem."""

    method: str
    problem: str
    n: int
    start: int
    solved: bool
    nit: int
    nfev: int
    run_seconds: float
    compile_seconds: float = math.nan
    status: str = ""
    fun: float = math.nan
    grad_norm: float = math.nan
    gtol: float = math.nan
    maxiter: int = 0
    device: str = ""
    hardware: str = ""
    versions: str = ""

    @property
    def instance(self) -> tuple[str, int, int]:
        return self.problem, self.n, self.start


# Labels that begin with a letter and are still taken for a value: flags, dates and the like.
# A closing quote counts too, so that reading is unambiguous.
_CONVERTED = re.compile(
    r"true|false|nan|inf(inity)?|n/?a|null|none|.*'"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/. ]*\d[-/., \d]*",
    re.IGNORECASE | re.DOTALL,
)
COLUMNS = (*Record._fields, "format")
_REQUIRED = [name for name in Record._fields if name not in Record._field_defaults]


@contextmanager
def writing(path: StrPath | None, earlier: list[Record]) -> Iterator[Callable[[Record], None]]:
    """Write `earlier`, then yield a function that appends one record and flushes it."""
    if path is None:
        yield lambda record: None
        return
    # Replacing the file in one move keeps the earlier rows safe from an interruption.
    draft = Path(f"{path}.part")
    draft.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([COLUMNS, *map(_cells, earlier)])
    draft.replace(path)
    with Path(path).open("a", newline="", encoding="utf-8", buffering=1) as file:
        yield lambda record: csv.writer(file).writerow(_cells(record))


def _cells(record: Record) -> tuple[Any, ...]:
    # 1 and 0, because spreadsheets translate TRUE and FALSE.
    record = record._replace(solved=int(record.solved))  # type: ignore[arg-type]
    return (*(_as_text(cell) if isinstance(cell, str) else cell for cell in record), FORMAT)


def _as_text(label: str) -> str:
    """In single quotes, if a spreadsheet might compute, convert or trim it."""
    is_word = label[:1].isalpha() and label == label.strip() and not _CONVERTED.fullmatch(label)
    return label if is_word or not label else f"'{label}'"


def _from_text(cell: str) -> str:
    """Some spreadsheets drop the opening quote when they save."""
    inner = cell.removeprefix("'")[:-1]
    return inner if cell.endswith("'") and _as_text(inner) != inner else cell


def read_csv(path: StrPath) -> list[Record]:
    """The records of a benchmark file, also after a spreadsheet has saved it."""
    text = _decoded(path)
    header, rows = _table(text, path)
    records: dict[Any, Record] = {}
    for line, cells in rows:
        where = f"{path}, line {line}"
        if [_name(cell) for cell in cells] == header:  # two files, joined
            continue
        if any(cells[len(header) :]):
            raise ValueError(f"{where}: more cells than the header has; quote cells with commas")
        if len(cells) < len(header) and line == rows[-1][0] and not text.endswith(("\n", "\r")):
            warnings.warn(f"{where}: left out, because it is cut short", stacklevel=2)
            continue
        record = _record(dict(zip(header, cells, strict=False)), where)
        if (key := (record.method, record.instance)) in records:
            raise ValueError(f"{where}: a second row for {record.method} on {record.instance}")
        records[key] = record
    return list(records.values())


def _decoded(path: StrPath) -> str:
    data = Path(path).read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook: save it as CSV")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        warnings.warn(f"{path} is not UTF-8; reading its names as Windows-1252", stacklevel=3)
        return data.decode("cp1252", errors="replace")


def _name(cell: str) -> str:
    return cell.lower().replace(" ", "_")


def _table(text: str, path: StrPath) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, wherever it is and whatever separates it, and the numbered rows below."""
    missing = _REQUIRED
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        for position, (_, cells) in enumerate(rows):
            header = [_name(cell) for cell in cells]
            absent = [name for name in _REQUIRED if name not in header]
            if not absent:
                return header, [row for row in rows[position + 1 :] if any(row[1])]
            missing = min(missing, absent, key=len)
    raise ValueError(
        f"{path} is not a jaxqn benchmark file: it lacks the columns {', '.join(missing)}"
    )


def _record(cells: dict[str, str], where: str) -> Record:
    def parsed(name: str, kind: type) -> Any:
        try:
            return _PARSERS[kind](cells[name])
        except (ValueError, KeyError):
            expected = {bool: "1 or 0", int: "a whole number", float: "a number"}[kind]
            raise ValueError(
                f"{where}: {name} is {cells[name]!r}, but must be {expected}"
            ) from None

    for name in _REQUIRED:
        if not cells.get(name):
            raise ValueError(f"{where}: {name} is empty; fill it in, or delete the row")
    kinds = Record.__annotations__
    record = Record(**{name: parsed(name, kinds[name]) for name in kinds if cells.get(name)})
    version = parsed("format", int) if cells.get("format") else 1
    if version > FORMAT:
        raise ValueError(
            f"{where}: format is {version}. If the row holds totals, delete it; "
            "otherwise it is from a newer jaxqn, so upgrade"
        )
    if version > 1:
        record = Record(*(_from_text(cell) if isinstance(cell, str) else cell for cell in record))  # type: ignore[arg-type]
    if record.solved and (record.run_seconds < 0 or record.run_seconds == math.inf):
        raise ValueError(f"{where}: run_seconds is {cells['run_seconds']!r}, but must be a time")
    return record


def _real(cell: str) -> float:
    cell = re.sub(r"[\s']", "", cell).replace("\N{MINUS SIGN}", "-")
    # Of a point and a comma, the later is the decimal mark and the other groups digits.
    grouping = "." if cell.rfind(",") > cell.rfind(".") else ","
    return float(cell.replace(grouping, "").replace(",", "."))


def _whole(cell: str) -> int:
    if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", cell):
        if re.fullmatch(r"\d+[.,]000", cell):
            raise ValueError("grouped digits or three decimals")
        cell = re.sub("[.,]", "", cell)
    value = _real(cell)
    if not (value >= 0 and value.is_integer()):
        raise ValueError("not whole")
    return int(value)


def _flag(cell: str) -> bool:
    words = {"true": True, "false": False, "yes": True, "no": False}
    return words[cell.lower()] if cell.isalpha() else {0: False, 1: True}[_whole(cell)]


_PARSERS: dict[type, Callable[[str], Any]] = {str: str, float: _real, int: _whole, bool: _flag}
