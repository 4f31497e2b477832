"""Reads a CSV file as people and spreadsheets write it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from hcdjax.errors import InputError

FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")  # What a spreadsheet would run, unless an apostrophe comes first.
SEPARATORS = ",;\t| "


def read_table(path: Path, column: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Each line's number and its cells by their column's name. The header is the first line that names `column`."""
    text = _decoded(path.read_bytes())
    for separator in SEPARATORS:
        try:
            reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path} cannot be read as CSV ({error}). Save it again.") from None
        for index, (_, cells) in enumerate(lines):
            if column in map(heading, cells) and len(cells) > 1 and (separator != " " or len(cells) <= 4):
                return _rows(path, cells, lines[index + 1 :])
    raise InputError(f"{path} has no column named {column}. Its first line must name the columns.")


def heading(name: str) -> str:
    """A column's name, as it is compared."""
    return name.lower().strip("#' \t")


def number(text: str, where: str, degrees: bool = False) -> float:
    """With a decimal point or comma. Only in `degrees` can 1,234 be told from a thousand and more."""
    plain = re.sub(r"[\s'’°]", "", unicodedata.normalize("NFKC", text).replace("−", "-"))
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", plain) and not degrees:
        raise InputError(f"{where}: {text} may be {plain.replace(',', '')} or {plain.replace(',', '.')}. Write one.")
    for thousands, point in (",.", ".,"):
        grouped = rf"[+-]?\d{{1,3}}([{thousands}]\d{{3}})+"
        if re.fullmatch(rf"{grouped}([{point}]\d*|[{thousands}]\d{{3}})", plain):
            plain = plain.replace(thousands, "")
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", plain):
        raise InputError(f"{where}: {text!r} is not a number. Write one such as 12.5.")
    return float(plain.replace(",", "."))


def _rows(path: Path, header: list[str], lines: list[tuple[int, list[str]]]) -> Iterator[tuple[int, dict[str, str]]]:
    headings = list(map(heading, header))
    if twice := [name for name in headings if name and headings.count(name) > 1]:
        raise InputError(f"{path} has two columns named {twice[0]}. Rename one.")
    for line, cells in lines:
        if any(cells[len(header) :]):
            raise InputError(f"Line {line} of {path} has more cells than its header. Quote cells that hold commas.")
        comment = cells and re.match(r"#(\s|$)", cells[0])  # Unlike a spreadsheet's #N/A.
        if any(cells) and not comment and list(map(heading, cells)) != headings:
            yield line, dict.fromkeys(header, "") | dict(zip(header, cells, strict=False))


def _decoded(content: bytes) -> str:
    """Text that is not Unicode is taken for Western European. A wrong guess changes no name or number."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
