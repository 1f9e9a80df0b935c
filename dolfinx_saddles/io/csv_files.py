"""Histories as CSV files that a spreadsheet opens safely."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..support.files import replacing
from .states import checked_history, distinct_names, legible

# The characters that start a formula in a spreadsheet, also in their full-width forms.
_FORMULA = r"[-=+@\uff0d\uff1d\uff0b\uff20]"
# Control characters and line separators; and a semicolon before a formula, since that is the
# delimiter wherever the comma is the decimal mark.
_BREAKS_CELL = re.compile(rf'[\x00-\x1f\x7f-\x9f\u2028\u2029]|;(?=[\s"]*{_FORMULA})')
# A formula, a blank or byte order mark that may hide one, or a number, date, time or truth value.
_NOT_TEXT = re.compile(
    rf"{_FORMULA}|[\s\ufeff]|[$(.]?\d[-+\d\s.,:/%e)]*$|(true|false)$", re.IGNORECASE
)


def write_csv(path: Path, history: Mapping[str, Any]) -> None:
    """Write a history, with its columns' names as the first row."""
    table = checked_history(history)
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(distinct_names(history, _csv_text))
        writer.writerows(zip(*(column.tolist() for column in table.values()), strict=True))


def _csv_text(name: Any) -> str:
    """Escape a column's name so that it is one cell, which a spreadsheet reads as text."""
    text = _BREAKS_CELL.sub(
        lambda found: r"\x3b" if found[0] == ";" else ascii(found[0])[1:-1], legible(name)
    )
    return f"'{text}" if _NOT_TEXT.match(text) else text
