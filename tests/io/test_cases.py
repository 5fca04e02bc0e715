import datetime as dt
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import episim_jax as ep
from tests.outside import outside

DAYS = pd.to_datetime(["2020-03-12", "2020-03-13", "2020-03-14"])


def read(content, **options):
    Path("cases.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ep.read_cases("cases.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        "date,Fälle\n2020-03-12,1200\n2020-03-13,\n2020-03-14,7.5\n",
        "date;Fälle\r\n14.03.2020;7,5\r\n13.03.2020;.\r\n12.03.2020;1.200\r\n".encode("cp1252"),
        "date\tFälle\n3/12/2020\t1,200\n3/13/2020\tNA\n3/14/2020\t7.5\n".encode("utf-16"),
        'Title\nNo, X\n\n Date , FÄLLE ,\n12 Mar 2020,"1,200",\n13 March 2020,-,\n"Mar 14th, 2020",7.5,\nEnd\n'.encode(
            "utf-8-sig"
        ),
        "sep=|\ndate|Fälle\n12. März 2020|1\u202f200\n13 mars 2020|n/a\n2020-03-14T18:00:00+01:00|7.5",
        "date,Fälle\n43902,1200\n43903,\n43904,７．５",
        "date,Fälle\n20200312,1.2e3\n20200313,NaN\n20200314,7.5",
    ],
    ids=range(7),
)
def test_one_table_in_many_spellings(content):
    frame = read(content, time="date", columns=["Fälle"])
    assert frame.index.tolist() == DAYS.tolist()
    np.testing.assert_array_equal(frame["Fälle"], [1200, np.nan, 7.5])
    np.testing.assert_array_equal(read(content), frame)


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in (
        ["Cases"],
        [],
        ["date", "n"],
        [dt.datetime(2020, 3, 13), None],
        [dt.date(2020, 3, 12), 1200],
        ["14/03/2020", "7"],
        ["Total", 1207],
    ):
        book.active.append(row)
    book.save("cases.xlsx")
    with pytest.warns(ep.EpisimWarning, match="line 7 has numbers but no time"):
        frame = ep.read_cases("cases.xlsx")
    assert frame.index.tolist() == DAYS.tolist()
    np.testing.assert_array_equal(frame["n"], [1200, np.nan, 7])


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("d,n\n01/02/2020,1\n02/01/2020,2", "line 2.*ambiguous.*date_order", {"date_order": "dmy"}, [2, 1]),
        ("d;n\n1;1.234\n2;5", "line 2.*ambiguous.*decimal", {"decimal": ","}, [1234, 5]),
        ("d,n\n2020-01-01,1\n2020-01-01,2", "line 3.*duplicate.*duplicates=", {"duplicates": "sum"}, [3]),
    ],
)
def test_ambiguity_is_an_error_that_an_option_settles(content, message, option, expected):
    with pytest.raises(ep.InputError, match=message):
        read(content)
    assert read(content, **option)["n"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("d,n\n2020-01-01,<5\n2020-01-02,3", "line 2: '<5' in 'n' is not a number"),
        ("d,n\n2020-01-01,1\n2020-02-30,3", "line 3.*not a real date"),
        ("d,n\n13/01/2020,1\n01/14/2020,3", "same order"),
        ("d,n\n2020-01-01,1\n,2\n2020-01-03,3", "line 3.*not a date"),
        ("d,n\n2020-01-01,1,234\n2020-01-02,3", "more cells"),
        ("d,m\n2020-01-01,1", "unknown column 'n'"),
        ("d,n,n\n2020-01-01,1,2", "2 columns named"),
        ("", "no table"),
    ],
)
def test_bad_tables(content, message):
    with pytest.raises(ep.InputError, match=message):
        read(content, time="d", columns=["n"])


def test_running_totals_with_a_gap():
    with pytest.warns(ep.EpisimWarning, match="gaps"):
        np.testing.assert_array_equal(
            read("day,n\n1,2\n2,5\n3,\n4,9\n5,10", cumulative=True)["n"], [2, 3, np.nan, np.nan, 1]
        )


def test_the_robert_koch_institutes_file():
    frame = ep.read_cases(outside("data/rki_*.csv"), time="Datum")
    assert (len(frame), frame.index[0], frame.index[-1]) == (
        360,
        pd.Timestamp("2020-03-02"),
        pd.Timestamp("2021-02-24"),
    )
    assert frame["Schätzer_Neuerkrankungen"].sum() == 2_411_556
    assert frame["Schätzer_Reproduktionszahl_R"].max() < 5


def test_italys_file():
    with pytest.warns(ep.EpisimWarning, match="by 148 at 2020-06-19"):
        cases = ep.read_cases(outside("data/italy_*.csv"), time="data", columns=["totale_casi"], cumulative=True)[
            "totale_casi"
        ]
    assert (len(cases), cases.sum(), cases["2020-06-19"]) == (292, 1_805_873, -148)
