"""The traffic file: `source,destination,bytes_per_second`, however a spreadsheet saved it."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from podgravity import errors
from podgravity.files import text
from podgravity.model.observations import End, Observation, Reading

SOURCE = "traffic file"
COLUMNS = ("source", "destination", "bytes_per_second")
MAX_FILE = 256 * text.MIB
MAX_ROWS = 2_000_000
MAX_RATE = 1e15
_TITLE_LINES = 50
_GROUPING = re.compile(r"(?<=\d)[ '\u2019_](?=\d{3}(\D|$))")
# For each decimal mark, the numbers that can be read with it; the other mark groups digits.
_NUMBERS = {
    mark: re.compile(rf"\+?(\d*|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{mark}\d*)?([eE][-+]?\d+)?")
    for mark, group in (".,", ",.")
}

Row = tuple[int, str, str, str]


def load(path: Path) -> Reading:
    content = text.read(path, limit=MAX_FILE)
    if content.count("\n") > MAX_ROWS:
        raise errors.InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows")
    separator, skipped = _find_header(path, content)
    rows = list(_rows(path, content, separator, skipped))
    if not rows:
        raise errors.InputError(f"{path}: has a header but no traffic")
    mark = _decimal_mark(path, rows, separator)
    observations = (
        Observation(_end(path, line, source), _end(path, line, destination), _rate(path, line, rate, mark))
        for line, source, destination, rate in rows
    )
    return Reading(SOURCE, tuple(observations))


def _clean(cell: str) -> str:
    if not cell.isascii():
        visible = (c for c in unicodedata.normalize("NFKC", cell) if unicodedata.category(c) != "Cf")
        cell = "".join(visible).replace("\u2212", "-")
    return cell.strip(" \t\n\x1a")


def _heading(cell: str) -> str:
    return re.sub(r"[\s_-]+", "", _clean(cell).lower())


def _reader(lines: Iterator[str], separator: str) -> "Iterator[list[str]]":
    if separator == " ":
        return (line.split() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(path: Path, content: str) -> tuple[str, int]:
    wanted, nearest = set(map(_heading, COLUMNS)), set[str]()
    for number, line in enumerate(itertools.islice(io.StringIO(content), _TITLE_LINES)):
        for separator in ",;\t| ":
            found = set(map(_heading, next(_reader(iter([line[:4096].replace("\0", "")]), separator), [])))
            if wanted <= found:
                return separator, number
            nearest = max(nearest, found & wanted, key=len)
    missing = [column for column in COLUMNS if _heading(column) not in nearest]
    cause = f"the header lacks {' and '.join(missing)}" if nearest else "found no header"
    raise errors.InputError(f"{path}: {cause}; it must name the columns {','.join(COLUMNS)}")


def _rows(path: Path, content: str, separator: str, skipped: int) -> Iterator[Row]:
    line = skipped

    def lines() -> Iterator[str]:
        nonlocal line
        for one in itertools.islice(io.StringIO(content), skipped, None):
            line += 1
            if line == skipped + 1 or not one.startswith("#"):
                yield one

    try:
        reader = _reader(lines(), separator)
        header = [_heading(cell) for cell in next(reader)]
        if doubled := [column for column in COLUMNS if header.count(_heading(column)) != 1]:
            raise errors.InputError(f"{path}: the header must have the column {doubled[0]} once")
        columns = [header.index(_heading(column)) for column in COLUMNS]
        width = max(index for index, heading in enumerate(header) if heading) + 1
        for cells in ([_clean(cell) for cell in row] for row in reader):
            if any(cells[width:]):
                raise errors.InputError(
                    f"{path}, line {line}: more cells than the header has; quote a number that holds '{separator}'"
                )
            source, destination, rate = (cells[index] if index < len(cells) else "" for index in columns)
            if any(cells) and _heading(rate) != _heading(COLUMNS[2]):  # joined files repeat the header
                yield line, source, destination, _GROUPING.sub("", rate)
    except csv.Error as error:
        raise errors.InputError(f"{path}, line {line}: {error}") from None


def _decimal_mark(path: Path, rows: list[Row], separator: str) -> str:
    """The mark that the file's unambiguous numbers use. `1,234` alone could be either."""
    proof: dict[str, Row] = {}
    doubtful = None
    for row in rows:
        marks = [mark for mark, number in _NUMBERS.items() if number.fullmatch(row[3])]
        if len(marks) == 1:
            proof.setdefault(marks[0], row)
        # Where commas or tabs part the cells, a lone point is a decimal point unless the file shows otherwise.
        elif marks and ("," in row[3] or ("." in row[3] and separator == ";")):
            doubtful = doubtful or row
    if len(proof) > 1:
        one, other = (f"line {row[0]} has {errors.excerpt(row[3])}" for row in proof.values())
        raise errors.InputError(f"{path}: {one} but {other}; use one decimal mark throughout")
    if doubtful and not proof:
        raise errors.InputError(
            f"{path}, line {doubtful[0]}: {doubtful[3]} could hold a decimal mark or a thousands mark; "
            "write numbers without thousands marks, and with other than three decimals"
        )
    return next(iter(proof), ".")


def _rate(path: Path, line: int, cell: str, mark: str) -> float:
    try:
        plain = cell.replace("," if mark == "." else ".", "").replace(",", ".")
        rate = float(plain) if _NUMBERS[mark].fullmatch(cell) else math.nan
    except ValueError:
        rate = math.nan
    if not 0 <= rate <= MAX_RATE:
        raise errors.InputError(
            f"{path}, line {line}: bytes_per_second must be a number from 0 to 1e15, not {errors.excerpt(cell)!r}"
        )
    return rate


def parse_end(given: str) -> End | None:
    name = given.lower()  # Kubernetes' names are lower case, so a capital is a spreadsheet's doing
    for kind in ("node", "ip"):
        if name.startswith(f"{kind}:"):
            return End(name.removeprefix(f"{kind}:").strip(), "", kind)
    parts = [part.strip() for part in name.split("/")]
    if not all(parts) or len(parts) > 3:
        return None
    return End(parts[-1], *parts[:-1])


def _end(path: Path, line: int, cell: str) -> End:
    if end := parse_end(cell):
        return end
    if not cell:
        raise errors.InputError(f"{path}, line {line}: the source or the destination is empty")
    raise errors.InputError(
        f"{path}, line {line}: {errors.excerpt(cell)!r} is not namespace/name, namespace/kind/name, node:NAME or a name"
    )
