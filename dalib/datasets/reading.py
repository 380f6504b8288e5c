"""One series from a user's CSV file: either the series that was meant, or a message."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from dalib.core.errors import warn

if TYPE_CHECKING:
    import pandas as pd

_BLANKS = ("", "na", "n/a", "#n/a", "nan", "null")
_COMMENT = r"#(?!#+$|N/A$|\S+[!?]$)"  # but not a spreadsheet's ####, #N/A or #REF!


def read_series(
    file: str | PathLike[str],
    time: str,
    value: str,
    *,
    date_format: str,
    missing: Iterable[str | float] | str | float = (),
    where: Mapping[str, str | int] | None = None,
    average: bool = False,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> "pd.Series":
    """Read one column of a CSV file as a series in time. This needs pandas.

    Commas, semicolons, tabs or bars may separate the columns. Lines above the header are skipped,
    and so are lines that start with ``#`` and have no date in the time column.

    Parameters
    ----------
    file
    time, value
        The names of the two columns, in any letter case.
    date_format
        Such as ``"%d/%m/%Y %H:%M"``. A time with no offset is taken to be in UTC.
    missing
        The codes for a missing reading, besides an empty field, NA, N/A, NaN and null.
    where
        Keep only the rows with these entries, such as ``{"station": "north"}``.
    average
        Average different readings that share a time. By default they are an error.
    decimal
        The decimal mark; the other mark may then group thousands. By default the readings decide.
    encoding
        By default UTF-8, UTF-16 with a byte-order mark, or else Windows-1252.

    Returns
    -------
    pandas.Series
        In order of time, with one reading for each time. Missing readings are left out.

    Raises
    ------
    ValueError
        If a line is unreadable or ambiguous. The message gives the line and the remedy.

    Warns
    -----
    ResultWarning
        If a reading such as -999 lies apart from the rest, or if the readings jump when another
        column changes, as between two stations.

    Examples
    --------
    >>> from dalib.datasets import mauna_loa_file
    >>> co2 = read_series(mauna_loa_file(), "date", "co2", date_format="%Y-%m-%d")
    >>> len(co2), float(co2["1958-03-29"])
    (2225, 316.1)
    """
    import pandas as pd  # optional, and kept out of `import dalib`

    where = where or {}
    table, separator = _table(_text(Path(file).expanduser(), encoding), time, value, *where)
    dates = pd.to_datetime(table[_key(time)], format=date_format, utc=True, errors="coerce")
    table = table[dates.notna() | ~table.iloc[:, 0].str.match(_COMMENT)]
    for name, wanted in where.items():
        labels = table[_key(name)]
        table = table[labels.map(_key) == _key(str(wanted))]
        if table.empty:
            raise ValueError(f"no row has {name} = {wanted!r}; found {list(labels.unique()[:9])}")
    undated = table[_key(time)][dates.isna()]
    _refuse(undated, f"is no date of the form {date_format}; correct it, or `date_format`")

    codes = [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else missing
    readings = _numbers(table[_key(value)], [str(code) for code in codes], decimal, separator)
    if readings.empty:
        raise ValueError(f"the column {value!r} has no readings")
    dates = dates[readings.index].dt.tz_convert(None).sort_values(kind="stable")
    readings = readings[dates.index]
    _warn_of_codes(readings)
    by_time = readings.groupby(dates)
    if not average:
        if len(clash := readings[by_time.transform("nunique") > 1]):
            clash = clash[dates == dates[clash.index[0]]].drop_duplicates()
            raise ValueError(
                f"lines {clash.index[0]} and {clash.index[1]} give {clash.iloc[0]:g} and "
                f"{clash.iloc[1]:g} for one time, {dates[clash.index[0]]}. If the file holds "
                "several stations, choose one with `where={column: name}`; its columns are "
                f"{list(table)}. If they are repeated measurements, pass `average=True`"
            )
        _warn_of_stations(readings, table.drop(columns=[_key(time), _key(value)]))
    return (by_time.mean() if average else by_time.first()).rename_axis(time).rename(value)


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().lstrip("#\ufeff").strip()


def _refuse(texts: "pd.Series", fault: str) -> None:
    if len(texts):
        more = f" ({len(texts)} such lines)" if len(texts) > 1 else ""
        raise ValueError(f"line {texts.index[0]}: {texts.iloc[0][:80]!r} {fault}{more}")


def _text(file: Path, encoding: str | None) -> str:
    data = file.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode(encoding or ("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError:
        if encoding:
            raise
        # Digits are the same in every older encoding, so a wrong guess can garble only words.
        return data.decode("cp1252", errors="replace")


def _header(lines: list[str], names: tuple[str, ...]) -> tuple[int, str, list[str]]:
    """The number of the first line that has all the names, its separator, and its columns."""
    wanted = {_key(name) for name in names}
    numbered = list(enumerate(lines, 1))
    for number, line in sorted(numbered, key=lambda pair: pair[1].startswith("#")):
        for separator in ",;\t|":
            fields = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
            if wanted <= set(columns := [_key(field) for field in fields]):
                if any(columns.count(name) > 1 for name in wanted):
                    raise ValueError(f"line {number}: two columns have one name, in {fields}")
                return number, separator, columns
    start = [line.strip()[:80] for line in lines if line.strip() and line[0] != "#"][:3]
    if not start:
        raise ValueError("the file is empty, or has only comments")
    if "\0" in "".join(lines[:9]):
        raise ValueError("the file is not plain text; save it as CSV, or give its `encoding`")
    raise ValueError(
        f"no line names the columns {list(names)}, with commas, semicolons or tabs between them. "
        f"The file starts {start}. Correct the names, or give `encoding` if these look garbled"
    )


def _table(text: str, *names: str) -> tuple["pd.DataFrame", str]:
    """The fields below the header as text, indexed by line, and the separator."""
    import pandas as pd

    lines = [f"{line}\n" for line in re.split("\r\n|\r|\n", text)]
    top, separator, columns = _header(lines, names)
    # pandas.read_csv loses the line numbers, and takes a surplus field for an index.
    reader = csv.reader(lines[top:], delimiter=separator, skipinitialspace=True, strict=True)
    rows, line, width = {}, top + 1, len(columns)
    try:
        for fields in reader:
            row = [field.strip() for field in fields]
            # An empty surplus field is harmless only if no column can have moved into it.
            surplus = any(row[width:]) or (len(row) > width and columns[-1] != _key(names[1]))
            if surplus and any(row) and row[0].startswith("#"):
                surplus = bool(re.match(r"\d", "".join(row[columns.index(_key(names[0])) :])))
            if surplus and any(row):
                raise ValueError(
                    f"line {line} has {len(row)} fields, and the header {width}: {row}. "
                    f"Put quotes round any number or text that contains {separator!r}"
                )
            if any(row) and [_key(field) for field in row] != columns:
                rows[line] = (row + [""] * width)[:width]
            line = top + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} has a misplaced quotation mark ({error})") from None
    if not rows:
        raise ValueError(f"the file has no rows below its header, on line {top}")
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)
    return table.loc[:, ~table.columns.duplicated()], separator


def _numbers(
    texts: "pd.Series", codes: list[str], decimal: str | None, separator: str
) -> "pd.Series":
    """The readings that are not missing."""
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}; expected '.' or ','")
    texts = texts.str.replace("−", "-")
    blanks = [code.casefold().replace(",", ".") for code in (*_BLANKS, *codes)]
    texts = texts[~texts.str.casefold().str.replace(",", ".").isin(blanks)]
    if decimal:
        other = "," if decimal == "." else "."
        grouped = texts.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{decimal}]\d*)?")
        texts = texts.mask(grouped, texts.str.replace(other, ""))
    else:
        marked = texts[texts.str.contains(r"\d[.,]|[.,]\d")]
        commas = marked.str.contains(r",[^.]*$")
        decimal = "," if 2 * commas.sum() > len(marked) else "."
        in_threes = marked.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}").all()
        if in_threes and (decimal == "," or separator == ";"):
            _refuse(marked, "may have a decimal mark or a mark for thousands; give `decimal`")
    plain = texts.str.translate(str.maketrans(",.", ".,")) if decimal == "," else texts
    numbers = pd.to_numeric(plain, errors="coerce").astype(float)
    _refuse(
        texts[~np.isfinite(numbers)],
        f"is not a number with the decimal mark {decimal!r}; correct it, add it to `missing`, "
        "or give `decimal` if it groups thousands",
    )
    return numbers[~numbers.isin(pd.to_numeric(blanks, errors="coerce"))]


def _warn_of_codes(readings: "pd.Series") -> None:
    nines = readings.map("{:.12g}".format).str.fullmatch(r"-?99+(\.9+)?|-9\.9+")
    low, high = readings[~nines].min(), readings[~nines].max()
    apart = (readings - readings.clip(low, high)).abs() > (high - low) / 10
    for code, lines in readings[nines & apart].groupby(readings):
        warn(
            f"{code:.12g} looks like a code for a missing reading, on {len(lines)} line(s) from "
            f"line {lines.index.min()}; if it is one, add it to `missing`"
        )


def _warn_of_stations(readings: "pd.Series", others: "pd.DataFrame") -> None:
    """Stations that report at different times show only as jumps between their readings."""
    for name, labels in others.loc[readings.index].items():
        if 1 < labels.nunique() <= 20:
            between = readings.diff()[labels != labels.shift()].abs().mean()
            if between > 5 * readings.groupby(labels).diff().abs().mean() > 0:
                warn(
                    f"the readings jump when {name!r} changes among {list(labels.unique())}; "
                    "if these are stations, choose one with `where={column: name}`"
                )
