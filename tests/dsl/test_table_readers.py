"""Tables as people save them give the same numbers, or a message with the place."""

import datetime
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import fpmodel as fp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = [[1.5, -2], [1234.25, 4]]
CLEAN = "größe,b\n1.5,-2\n1234.25,4\n"
WITH_HEADER = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "windows twice": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": "größe;b\n1,5;-2\n1234,25;4",
    "quoted decimal commas": 'größe,b\n"1,5",-2\n"1234,25",4',
    "thousands points": "größe;b\n1,5;-2\n1.234,25;4",
    "thousands spaces": "größe;b\n1,5;−2\n1\u00a0234,25;4",
    "thousands commas": 'größe,b\n1.5,-2\n"1,234.25",4',
    "title": "Sales, north; 2024 report\n\n" + CLEAN,
    "padded title": "Sales 2024,\n,\n" + CLEAN,
    "comments": "# Exported: 2024-01-01\n# Source: a,b\n" + CLEAN,
    "empty rows": "\ngröße,b\n\n1.5,-2\n  \n,\n1234.25,4\n,\n\n",
    "empty edges": ",größe,b,\n,1.5,-2,\n,1234.25,4,\n",
    "spaces and quotes": '"GRÖSSE ", "B"\n "1.5" , -2e0\n+1234.25, ４\n',
    "separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned": "größe     b\n    1.5  -2\n1234.25   4\n",
    "numpy": "# größe b\n1.5e+00 -2.0e+00\n1.23425e+03 4.0e+00\n",
}


@pytest.mark.parametrize("form", WITH_HEADER)
def test_saved_forms_give_the_same_numbers(read, form):
    assert_array_equal(read(WITH_HEADER[form]), TABLE)
    assert_array_equal(read(options='columns=["b", "größe"]'), np.fliplr(TABLE))
    assert_array_equal(read(options='without="größe"'), [-2, 4])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1.5,-2\n1234.25,4", "", TABLE),
        ("Title\n\n1,5;-2\n1234,25;4", "", TABLE),
        ("1,2,3", "", [1, 2, 3]),
        ("1\n2\n\n3\n", "", [1, 2, 3]),
        ('Title\n""\nvalue\n1\n2', "", [1, 2]),
        ("1\n2", 'column="y"', [1, 2]),
        ("1,2,3", "matrix=True", [[1, 2, 3]]),
        ("a,b\n1,2\n3,4", "", [[1, 2], [3, 4]]),
        ("1,-2\n3,4", "", [[1, -2], [3, 4]]),
        ("1,10\n3,4", "", [[1, 10], [3, 4]]),
        ("1,5\n2,25", 'decimal=","', [1.5, 2.25]),
        ("1,5\n2,25", 'separator=","', [[1, 5], [2, 25]]),
        ("0,05\n2\n-1,5", "", [0.05, 2, -1.5]),
        ("b\n1,5\n2,25", 'column="b"', [1.5, 2.25]),
        ("1.234;2.345", 'decimal=","', [1234, 2345]),
        ("a;b\n1,234;0,5", 'column="a"', [1.234]),
        ("day,y,note\n2024-01-01,1,\n2024-01-02,2,n/a", 'column="y"', [1, 2]),
        ("name,2019,2020\nA,1,2\nB,3,4", 'column="2020"', [2, 4]),
        ("name,2019,2020\nA,1,2\nB,3,4", "header=True, without=1", [[1, 2], [3, 4]]),
        (",a,b\n0,5,6\n1,7,8", "without=1", [[5, 6], [7, 8]]),
        ("a,b\nkg,m\n1,2\nTotal,2", "without_rows=[2, 4]", [1, 2]),
        ("1,2,3\n4,5,6", "columns=range(2, 4)", [[2, 3], [5, 6]]),
        ("вес,рост\n1,2\n3,4".encode("cp1251"), 'column="рост"', [2, 4]),
        ("low\n-inf\n0", "", [-np.inf, 0]),
    ],
)
def test_layouts_and_options(read, content, options, expected):
    actual = read(content, options)
    assert actual.shape == np.shape(expected)
    assert_array_equal(actual, expected)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("a,b\n1,2\n\n3,", "", r"row 4, column 2 \(b\): the cell is empty"),
        ("1.5,2\n3\n4,5", "", "row 2, column 2: the cell is empty"),
        ("1,,3\n4,,6", "", "row 1, column 2: the cell is empty"),
        ('a\n1\n""\n2', "", "row 3, column 1: the cell is empty"),
        ("a,b\n1,2\n3,n/a", "", "row 3, column 2 .*'n/a' is not a number"),
        ("a,b\n1,NaN\n3,4", "", "row 2, column 2 .*'NaN' is not a number"),
        ("a,b\n1_000,2\n3,4", "", "row 2, column 1 .*not a number"),
        ("a,b\n10²,2\n3,4", "", "row 2, column 1 .*not a number"),
        ("1.5,oops\n3,4", "", "row 1, column 2: 'oops' .* header=True"),
        ("oops,\n3,4\n5,6", 'column="a"', "no header"),
        ("#DIV/0!\n1\n2", "", "row 1, column 1"),
        ("about 4.5\n1\n2", "", "row 1, column 1"),
        ('""\n1\n2', "", "row 1, column 1: the cell is empty"),
        ("12 kg\n1\n2", "", "row 1, column 1"),
        ("a,b\nx,y\n1,2", "", "row 2, column 1 .*without_rows=2"),
        ("day,y\nMon,1\nTue,2", "", 'row 2, column 1 .*without="day"'),
        (",a,b\n0,5,6\n1,7,8", "", "row 1, column 1: the column has no name"),
        ("0,1,2\n0.5,0.25,1.5", "", "row 1, column 1: .*header=True"),
        ("day,y\nMon,1\nTotal,1", 'column="y"', "row 3, column 1 .*totals"),
        ("a,b\n1,234.5,6\n7,8", 'column="b"', "row 2, column 3: the row has 3 cells"),
        ("a,b,c\n1,3\n4,5,6", 'column="b"', "row 2, column 3 .*the row has 2 cells"),
        ('a,b\n1,"x\n2,y\n3,z', 'column="a"', "row 2, column 2: a quote is never closed"),
        ("a;b\n1.234;5", "", "row 2, column 1 .*may be 1.234 or 1234"),
        ("a\tb\n1,234\t5", "", "row 2, column 1 .*may be 1234 or 1.234"),
        ("a;b\n1,5;2.5", "", "row 2, column 2 .*decimal mark"),
        ("1,5321\n2,1123", "", "row 1, column 1: .*two columns, or have a decimal comma"),
        ("age,bmi\n1,2", 'column="agee"', "no column 'agee'.*Did you mean 'age'"),
        ("a,a\n1,2", 'column="a"', "row 1, column 2: column 1 is called 'a' too"),
        ("a,b\n1,2", "column=0", "columns 1 to 2"),
        ("a,b\n", "", "no rows of numbers"),
        ("", "", "no rows of numbers"),
        ("a,b\n1,2", 'encoding="klingon"', "unknown encoding"),
    ],
)
def test_refusals_name_the_place(read, content, options, words):
    with pytest.raises(fp.ModelError, match=words):
        read(content, options)


@pytest.mark.parametrize(
    ("content", "expected"), [("1,2\n3,4", [[1, 2], [3, 4]]), ("b\n1,2\n3,4", [1.2, 3.4])]
)
def test_pairs_of_small_whole_numbers_are_never_read_in_silence(read, content, expected):
    with pytest.warns(UserWarning, match="row ., column 1: '1,2' may be two columns"):
        assert_array_equal(read(content), expected)


def test_text_under_a_single_columns_header_is_never_dropped_in_silence(read):
    with pytest.warns(UserWarning, match="row 2, column 1: this text was taken for a header"):
        assert_array_equal(read("Results\nvalue\n1\n2"), [1, 2])


@settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 4), st.integers(1, 3)),
        elements=st.integers(-(10**7), 10**7).map(float),
    ),
    st.sampled_from([1, 10, 1000, 10**4]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["", "header", "title"]),
)
def test_a_table_is_read_rightly_or_with_a_message(read, whole, scale, marks, top):
    table, (separator, decimal) = whole / scale, marks
    lines = [separator.join(f"{value:.12g}".replace(".", decimal) for value in row) for row in table]
    header = separator.join("abc"[: table.shape[1]])
    above = {"": [], "header": [header], "title": ["Results", "", header]}[top]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            actual = read("\n".join(above + lines), "matrix=True")
        except fp.ModelError as error:
            assert " may be " in str(error)
        else:
            assert_array_equal(actual, table)


@pytest.fixture
def read_book(tmp_path, read):
    def read_book(sheets, options=""):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.XLSX")
        return read(options=options, name="book.XLSX")

    return read_book


def test_workbooks(read_book):
    rows = [["Report"], [], [None, "a", "b"], [None, 1.5, "-2"], [], [None, "1234,25", 4]]
    assert_array_equal(read_book({"Notes": [["Read me"]], "Data": rows}), TABLE)
    two = {"One": [["a"], [1], [2]], "Two": [["b"], [3], [4]]}
    assert_array_equal(read_book(two, 'sheet="two"'), [3, 4])
    assert_array_equal(read_book(two, 'column="b"'), [3, 4])


@pytest.mark.parametrize(
    ("sheets", "options", "words"),
    [
        ({"One": [[1]], "Two": [[2]]}, "", 'sheet="One"'),
        ({"One": [[1]]}, 'sheet="Once"', "Did you mean 'One'"),
        ({"One": [[1, 2], [3, None]]}, "", "row 2, column 2: the cell is empty"),
        ({"One": [[1, "=A1"], [2, "=A2"]]}, "", "row 1, column 2: the formula has no saved result"),
        ({"One": [["a"], [1], [datetime.date(2024, 1, 2)]]}, "", "row 3, column 1 .*not a number"),
    ],
)
def test_workbook_refusals(read_book, sheets, options, words):
    with pytest.raises(fp.ModelError, match=words):
        read_book(sheets, options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2020;2021\n10;20\n30;40\n", ""),
        ("name,2021,2020\nnorth,10,20\nsouth,30,40\n", "without=1"),
        ("name,1990,2000\nnorth,10,20\nsouth,30,40\n", "columns=[2, 3]"),
    ],
)
def test_a_header_of_years_is_not_read_as_data(read, text, options):
    with pytest.raises(fp.ModelError, match=r"row 1.*like a header"):
        read(text, options=options)
    assert_array_equal(read(options=f"{options}, header=True".lstrip(", ")), [[10, 20], [30, 40]])


def test_a_table_of_years_is_data(read):
    assert_array_equal(read("2020;2021\n1999;2004\n"), [[2020, 2021], [1999, 2004]])


def test_thousands_grouped_by_spaces_are_not_split_silently(read):
    with pytest.warns(UserWarning, match="row 2.*read as one column"):
        assert_array_equal(read("sales\n1 234\n12 345\n"), [1234, 12345])
    assert_array_equal(read(options='column="sales"'), [1234, 12345])
    with pytest.warns(UserWarning, match=r"row 1.*read as several columns"):
        assert_array_equal(read("1 234\n12 345\n"), [[1, 234], [12, 345]])
    assert_array_equal(read(options='separator=";"'), [1234, 12345])
    assert_array_equal(read(options='separator=" "'), [[1, 234], [12, 345]])
