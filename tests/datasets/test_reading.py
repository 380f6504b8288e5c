import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dalib.datasets import mauna_loa_file, read_series

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = "date,co2\n2024-03-01,316.1\n2024-03-02,\n2024-03-03,-7.25\n2024-03-04,0\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
RIGHT = {"2024-03-01": 316.1, "2024-03-03": -7.25, "2024-03-04": 0}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    file = tmp_path_factory.mktemp("reading") / "mine.csv"

    def read(text, **options):
        file.write_bytes(text if isinstance(text, bytes) else text.encode())
        series = read_series(
            file, **dict(time="date", value="co2", date_format="%Y-%m-%d") | options
        )
        return dict(zip(series.index.astype(str), series, strict=True))

    return read


def with_site(site):
    return "site," + PLAIN.replace("\n2", f"\n{site},2")


def daily(*values):
    return "date;co2\n" + "".join(f"2024-03-{k:02};{v}\n" for k, v in enumerate(values, 1))


def test_mauna_loa_is_what_pandas_reads():
    peer = pd.read_csv(mauna_loa_file(), comment="#", index_col=0, parse_dates=True)["co2"]
    ours = read_series(mauna_loa_file(), "date", "co2", date_format="%Y-%m-%d")
    pd.testing.assert_series_equal(ours, peer.dropna())


@pytest.mark.parametrize(
    "text",
    [
        *(with_site(site) for site in ("Mast #2", "#2", '"Mast, ""two""\n#2"', '6" pipe')),
        *(PLAIN.replace(",", separator) for separator in (";", "\t", "|", ", ")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,\n")),
        *(top + PLAIN for top in ('"CO2, by date\n\n', "sep=,\n", "# date;co2\n", "# ", PLAIN)),
        *(with_site("Zürich").encode(code) for code in ("utf-8-sig", "utf-16", "cp1252", "cp850")),
        *(EUROPEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16")),
        with_site("東京").encode("shift-jis"),
        PLAIN + "# moved, cleaned, and checked\n#2024-03-05,1\n",
        PLAIN.replace("date,co2", " Date , CO₂").replace("-7", "−7"),
        PLAIN.replace("316.1", '"316,1"').replace("-7.25", '"-7,25"'),
        PLAIN.replace("02,", "02,N/A"),
    ],
)
def test_other_ways_to_save_one_series(read, text):
    assert read(text) == RIGHT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("date,co2\n", "no rows"),
        (daily("", "NA"), "no readings"),
        (PLAIN.replace("co2", "ppm"), "no line names the columns.*date,ppm"),
        (PLAIN.replace("co2", "co2,CO2"), "two columns"),
        (PLAIN.encode("utf-16-le"), "encoding"),
        (PLAIN.replace(".", ","), "line 2 has 3 fields"),
        (with_site("#2").replace(".", ","), "line 2 has 4 fields"),
        ("date,co2,note\n2024-03-01,316,1,\n", "line 2 has 4 fields"),
        (with_site('"Mast'), "line 2.*quotation"),
        (PLAIN.replace("2024-03-03", "03/03/2024"), "line 4: '03/03/2024' is no date"),
        (PLAIN.replace("2024-03-03", ""), "line 4: '' is no date"),
        (PLAIN.replace("2024-03-03", "#####"), "line 4: '#####' is no date"),
        (PLAIN.replace("03,", "03;"), "line 4.*is no date"),
        (daily("1,5", "ERR", "2,5"), "line 3: 'ERR' is not a number"),
        (daily(1, "inf"), "line 3: 'inf' is not a number"),
        (daily("1,5", "2,5", "3.125"), "line 4: '3.125' is not a number"),
        (daily(987, "1,013"), "line 3.*thousands"),
        (daily(987, "1.013"), "line 3.*thousands"),
    ],
)
def test_a_doubtful_file_names_the_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_options_settle_what_the_file_leaves_open(read):
    assert read(daily("1,013"), decimal=",") == {"2024-03-01": 1.013}
    assert read(daily("1,013"), decimal=".") == {"2024-03-01": 1013}
    assert read(daily("1.013,5"), decimal=",") == {"2024-03-01": 1013.5}
    assert (
        read(PLAIN.replace("co2", "газ").encode("cp1251"), value="газ", encoding="cp1251") == RIGHT
    )
    autumn = "date,co2\n2024-10-27 02:30+0200,1\n2024-10-27 02:30+0100,2"
    found = read(autumn, date_format="%Y-%m-%d %H:%M%z")
    assert found == {"2024-10-27 00:30:00": 1, "2024-10-27 01:30:00": 2}


@pytest.mark.parametrize("code", [-999, -99.99, 9999, 999.9])
def test_codes_are_shown_until_they_are_declared(read, code):
    text = daily(316.1, code, f"{code:.2f}", code, 317.5)
    with pytest.warns(UserWarning, match=f"{code} looks like a code.* 3 line.* line 3"):
        read(text)
    for declared in (code, [code], str(code)):
        for form in (text, text.replace(".", ",")):
            assert list(read(form, missing=declared).values()) == [316.1, 317.5]


def test_nines_among_their_like_are_readings(read):
    assert list(read(daily(40, 98, 99.9)).values()) == [40, 98, 99.9]


def test_two_stations_are_never_merged_in_silence(read):
    text = "date,site,co2\n2024-03-01,A,320\n2024-03-01,B,500\n2024-03-03,A,321\n2024-03-03,B,502"
    with pytest.raises(ValueError, match=r"lines 2 and 3 give 320 and 500.*stations.*site"):
        read(text)
    staggered = text.replace("01,B", "02,B").replace("03,B", "04,B")
    with pytest.warns(UserWarning, match="jump when 'site' changes"):
        read(staggered)
    assert read(text, where={"site": "B"}) == {"2024-03-01": 500, "2024-03-03": 502}
    with pytest.raises(ValueError, match=r"no row has site = 'C'; found \['A', 'B'\]"):
        read(text, where={"site": "C"})


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 7), st.none() | st.integers(-9, 9))))
def test_rows_are_sorted_averaged_and_dropped(read, rows):
    rows = [(8, 0), *rows]
    text = "date,co2\n" + "".join(f"2024-03-0{d},{'' if v is None else v}\n" for d, v in rows)
    found = read(text, average=True)
    good = sorted({day for day, value in rows if value is not None})
    means = [np.mean([v for d, v in rows if d == day and v is not None]) for day in good]
    assert list(found) == [f"2024-03-0{day}" for day in good]
    np.testing.assert_allclose(list(found.values()), means, atol=1e-12)


def test_pandas_is_loaded_only_for_reading():
    code = "import sys, dalib.datasets; assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
