"""Ordinary cells are read, and what could be misread is read rightly or gets a message."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fpmodel as fp
from fpmodel.dsl.labels import Axis
from fpmodel.dsl.readers import delimited, read_data
from fpmodel.dsl.readers.options import Options

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NEW_YEAR = 45292  # 1 January 2024, as a spreadsheet counts


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$4.00", "-$1,234.50", "$-2", "($3.00)", "$ (7)", "$ -"], [4, -1234.5, -2, -3, -7, 0]),
        (["$1,234", "$12"], [1234, 12]),
        (["4,50 €", "1.234,5€", "−2\u00a0€"], [4.5, 1234.5, -2]),
        (["CHF 1'200.5", "CHF 3"], [1200.5, 3]),
        (["12%", "1.1 %", "-150%", "(5%)"], [0.12, 0.011, -1.5, -0.05]),
        (["12,5%", "3%"], [0.125, 0.03]),
        (["2024-01-01", "2024-01-02 12:00", "2024-01-03T06:00:00+06:00"], np.add(NEW_YEAR, [0, 1.5, 2])),
        (["2024/1/2", "2024-02"], np.add(NEW_YEAR, [1, 31])),
    ],
)
def test_money_percentages_and_dates(read, cells, expected):
    assert_array_equal(read("a\tb\n" + "".join(f"{cell}\tx\n" for cell in cells), 'column="a"'), expected)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a,b\n1,\nn/a,-\n#N/A,4", "", [[1, 9], [9, 9], [9, 4]]),
        ("a\n1\n\n3\n\n", "", [1, 9, 3]),
        ('a\n""\n2\n""', "", [9, 2, 9]),
        ("Oat,\nRye,3\nCorn,4", "column=2, header=False", [9, 3, 4]),
        ("food,price,note\nOat,,\nBran,,\nRye,3,", "column=2, without_rows=[]", [9, 9, 3]),
    ],
)
def test_blanks(read, content, options, expected):
    assert_array_equal(read(content, f"missing=9 {options}"), expected)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("a,b\n1,\n2,3", "", "missing=0"),
        ("a,b\n1,#DIV/0!\n2,3", "missing=0", "'#DIV/0!' is not a number"),
        ("a,b\n1,01/02/2024", "", "year, month, day"),
        ("a,b\n1,2024-02-30", "", "not a number"),
        ("a,b\n1,-(5)", "", "not a number"),
        ("a;b\n1;1.234 €", "", "may be 1.234 or 1234"),
        ("Make,2024-01-01,2024-02-01\nA,1,2\nB,3,4", "without=1", "is a date, not a number.*header=True"),
        ("Town,n\nAsh,1\nElm,2\nTotal demand,3", "column=2", "row 4.*without_rows=4"),
        ("k,n\nA,1\nB,2\nSubtotal,3\nC,4\nD,5\nEast Total,9\nE,1", "column=2", r"without_rows=\[4, 7\]"),
        ("k,n\nGesamtsumme,$3\nA,$1\nB,$2", 'labels="k"', "row 2.*marks a row of totals"),
    ],
)
def test_refusals(read, content, options, words):
    with pytest.raises(fp.ModelError, match=words):
        read(content, options)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("Make,1,2,3\nA,10,25,30\nB,40,50,60", "without=1", "counts upwards"),
        ("Make,11,12,1\nA,10,25,30\nB,40,50,60", "without=1", "counts upwards"),
        ("Make,202412,202501\nA,10,25\nB,40,50", "without=1", "counts upwards"),
        ("1,2,3\n10,20,30\n40,50,60", "", "counts upwards"),
        ("Lager,10115,80331\nA,4,5\nB,6,7", "without=1", "look like codes"),
        ("10115;80331\n4;5\n6;7", "", "look like codes"),
        ("Ort,2024\nA,4\nB,6", "column=2", "codes or years"),
        ("Lager,01067,80331\nA,40000,50000\nB,6,7", "without=1", "start with 0"),
        ("Depot,1010,4020\nA,1200,3400\nB,900,5000", "without=1", "the heading 'Depot'"),
        (",5,10\nA,4,5\nB,6,7", "without=1", "first cell is empty"),
        ("Nr,5,10\n7,4,5\n8,6,7", "without=1", "'Nr' stands over numbers"),
        ("Oat,\nRye,3\nCorn,4", "column=2", "'Oat' was taken for a title"),
        ("Oat,,dry\nRye,3,wet\nCorn,4,dry", "column=2", "'Oat' was taken for a header"),
        ("k,a,b\nN,4,5\nS,6,7\nTotal demand,30,40", "without=1", "may mark a row of totals"),
        ("k,n\nA,1\nB,2\n,3", "column=2", "may mark a row of totals"),
        ("k,n\nkg,m\nA,1\nB,2\nTotal,3", "column=2, without_rows=2", r"without_rows=\[2, 5\]"),
        ("k,a,b,Total\nN,4,5,9\nS,6,7,13", 'labels="k"', "column of totals"),
        ("k,a,b\nFruit,,\nFig,1,\nPear,3,4", 'labels="k", missing=0', "row 2.*a heading or a note"),
        ("p,q,n\nN,Ash,1\nS,ASH,2", "labels=[1, 2], missing=0", "'ASH' and 'Ash' were read as different"),
        ("k,n\nA,1\nB,2", 'column=2, without_rows="Totl"', "no row 'Totl'"),
        ("k,5%,95%\nA,1,2\nB,3,4", "without=1", "only it has cells like '5%'"),
        ("(1),(2)\n1.5,2\n3,4", "", "only it has cells like"),
        ("day,y\n2024-01-01,1\n2024-01-02,2", "", "dates were read as numbers of days"),
        ("a,b\n1,$2\n3,€4", "", r"in \$ and in €"),
        ("k,n\nGießen,1\nKöln,2".encode("cp1252"), 'labels="k"', "read as cp1252"),
    ],
)
def test_warnings(read, content, options, words):
    with pytest.warns(UserWarning, match=words):
        read(content, options)


@pytest.mark.parametrize(
    ("content", "options", "total"),
    [
        ("Chairs,10,20,30\nTables,40,50,60", "without=1", 210),
        ("Ash,1200,3400\nElm,900,5000", "without=1", 10500),
        ("1,2,3\n0,1,4\n5,6,0", "", 22),
        ("Make,1,2,3\nA,10,25,30", "without=1, header=False", 71),
        ("k,n\nTotalEnergies,1\nSumatra,2\nMeant,5", "column=2", 8),
        ("k,n\nTotal fat,1\nSalt,2", "column=2, without_rows=[]", 3),
        ("food,energy,Total fat,salt\nOat,1,2,3\nRye,4,5,6", "without=1", 21),
        ("Oat,$2,\nRye,$3,x\nCorn,$4,y", "column=2", 9),
        ("k  n\nOat  3\nRye  4", 'labels="k"', 7),
        ("EUR 2020,kr1\n1.5,2\n3.5,4", "", 11),
        ("Oat,USD 20\nRye,USD 30", "column=2", 50),
        ("price\nUSD 20\nUSD 30", "", 50),
        ("day,a,b\n2024-01-01,1,2\n2024-01-02,,", "labels=1, missing=0", 3),
        ("Rate,5%\n\nk,a,b\nOat,3,4", "without=1", 7),
        ("Prices\n\nOat,3\nRye,4", "column=2", 7),
    ],
)
def test_ordinary_tables_get_no_message(read, content, options, total):
    assert read(content, options).sum() == total


@pytest.mark.parametrize("mode", ["auto", "manual"])
@pytest.mark.parametrize("column", [2, 3, 4])
def test_formulas_that_were_never_calculated(read, tmp_path, mode, column):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        sheet.write_column("A1", [0, 2])
        sheet.write_column("B1", ["=A1+1", "=A2+1"])
        sheet.write_array_formula("C1:D2", "{=A1:B2*2}")
        for row in (0, 1):
            sheet.write_formula(row, 4, "=7", None, 7)
    assert_array_equal(read(options="columns=[1, 5]", name="a.xlsx"), [[0, 7], [2, 7]])
    with pytest.raises(fp.ModelError, match=f"row 1, column {column}: the formula has no saved result"):
        read(options=f"column={column}, missing=0", name="a.xlsx")


def write_xls(path, rows):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("One"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for at, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(at, column, cell, *[dated] * isinstance(cell, datetime.date))
    book.save(path)


@pytest.mark.parametrize(
    ("name", "engine"), [("a.xlsx", "openpyxl"), ("a.ods", "odf"), ("a.xls", "xlwt"), ("b.xls", "openpyxl")]
)
def test_each_format_of_workbook(tmp_path, name, engine):
    rows = [["zip", "day", "price"], [10115, datetime.date(2024, 1, 1), 1.5], ["01067", "2024-01-02", "$2"]]
    if engine == "xlwt":
        write_xls(tmp_path / name, rows)
    else:
        pd.DataFrame(rows).to_excel(tmp_path / name, header=False, index=False, engine=engine)
    values, axes, *_ = read_data(tmp_path / name, Options(labels=("zip",), columns=("day", "price")))
    assert [list(axis) for axis in axes] == [["10115", "01067"], ["day", "price"]]
    assert values.tolist() == [[NEW_YEAR, 1.5], [NEW_YEAR + 1, 2]]


def test_a_format_that_hides_errors_says_so(read, tmp_path):
    write_xls(tmp_path / "a.xls", [["n"], [1], [xlwt.Formula("1/0")], [3]])
    with pytest.warns(UserWarning, match="row 3.*#DIV/0! looks the same"):
        read(name="a.xls")


def test_durations_times_and_merged_labels(read, tmp_path):
    cells = [datetime.timedelta(days=2, hours=6), datetime.time(12), 3]
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"default_date_format": "[h]:mm"}) as book:
        book.add_worksheet().write_column("A1", cells)
    assert_array_equal(read(name="a.xlsx"), [2.25, 0.5, 3])
    pairs = pd.MultiIndex.from_product([["N", "S"], ["Ash", "Elm"]], names=["from", "to"])
    pd.Series([1, 2, 3, 4], pairs, name="cost").to_excel(tmp_path / "b.xlsx")
    assert_array_equal(read(options='labels=["from", "to"]', name="b.xlsx"), [[1, 2], [3, 4]])


ODD_CELLS = [
    "",
    " 7 ",
    "1e3",
    "-inf",
    "nan",
    "True",
    "1_0",
    "$2",
    "n/a",
    '"8"',
    '"a\nb"',
    '""',
    "0.1",
    "007",
    '5"',
]
ODD_LINES = ["", "  ", "# note", "9", "k,1,2,3,4", ",,", "Total,1,1", "```"]


@settings(
    max_examples=120, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(
    st.dictionaries(st.tuples(st.integers(8, 29), st.integers(0, 2)), st.sampled_from(ODD_CELLS), max_size=2),
    st.dictionaries(st.integers(8, 29), st.sampled_from(ODD_LINES), max_size=1),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from([("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r", "utf-16")]),
    st.sampled_from(
        [Options(without=(1,)), Options(labels=(1,), missing=5), Options(columns=(2,), without_rows={20})]
    ),
)
def test_pandas_reads_a_long_file_as_the_first_lines_are_read(tmp_path, cells, lines, marks, saved, options):
    rows = [[f"ké{at}", f"{at / 7!r}", str(at)] for at in range(30)]
    for (row, column), cell in cells.items():
        rows[row][column] = cell
    text = "\n".join(["k,a,b", *(lines.get(at, ",".join(row)) for at, row in enumerate(rows))])
    text = text.replace(",", marks[0]).replace(".", marks[1]).replace("\n", saved[0])
    (tmp_path / "t.csv").write_bytes(text.encode(saved[1]))

    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                values, axes, *_ = read_data(tmp_path / "t.csv", options)
            except fp.ModelError as error:
                return re.sub("'(n/a|nan)' is not a number", "the cell is empty", str(error))
        labels = [list(axis) for axis in axes or () if isinstance(axis, Axis)]
        return values.tolist(), labels, [str(warning.message) for warning in caught]

    expected = outcome()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"TOP_BYTES": 50, "BLOCK_BYTES": 150, "BLOCK_LINES": 1}.items():
            patch.setattr(delimited, name, value)
        assert outcome() == expected


@pytest.mark.parametrize("header", ["Hour,0,6,12", "Size,36,38,40"])
def test_a_header_of_hours_or_sizes_gets_a_warning(read, header):
    with pytest.warns(UserWarning, match="header"):
        read(f"{header}\nChairs,10,20,30\nTables,40,50,60", "without=1")


@pytest.mark.parametrize("options", ["", 'column="v"'])
def test_frames_in_different_orders_get_a_warning(load, options):
    """One keeps the default index, which is no label; or both lose their column of names."""
    a = pd.DataFrame({"town": ["Ash", "Elm"], "v": [1, 2]}) if options else pd.Series([1, 2])
    b = a[::-1].reset_index(drop=True) if options else a[::-1]
    model = f"data a {options}\ndata b {options}\nvariable x[2]\nminimize a @ x\nsubject to\n  x >= b"
    with pytest.warns(UserWarning, match="different orders"):
        load(model, a=a, b=b)
    assert fp.solve(load(model, a=a, b=a)).value == pytest.approx(5, abs=1e-5)
