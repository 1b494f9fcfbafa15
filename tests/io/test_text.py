import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.texts import CLEAN, GERMAN, SAME, SPACED, WITH_A_COLUMN_LEFT_OUT, X, each
from harness.writers import everything, sample, text
from re_dist.errors import InputError
from re_dist.io.formats.columns import choose_columns
from re_dist.io.formats.numbers import Spelling
from re_dist.io.formats.part import Selection
from re_dist.io.formats.text import TextTable, parsing
from re_dist.io.formats.text.layout import Layout
from re_dist.io.inputs import open_rows
from re_dist.io.subset import without

pytestmark = pytest.mark.usefixtures("flags")
PAIRS = 'text,embedding\na,"189,68"\nb,"5,46"\n'
TWO = [[2.5, -3], [0.5, 6.5]]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_text_as_people_save_it_gives_the_clean_result(saved, name):
    assert everything(open_rows(saved(SAME[name]))).tolist() == X
    table = TextTable(saved(SAME[name]).read_bytes())
    columns = choose_columns(table.columns, table.head, Selection(settled=True)).vectors
    assert table.matrix(columns).tolist() == X


@pytest.mark.parametrize("name", WITH_A_COLUMN_LEFT_OUT)
def test_an_id_or_label_column_is_left_out_and_named(saved, name):
    rows = open_rows(saved(WITH_A_COLUMN_LEFT_OUT[name]))
    assert everything(rows).tolist() == X and "left out column" in rows.summary()


@pytest.mark.parametrize(
    ("content", "cause", "option", "expected"),
    [
        (each("{i},{}"), "row numbers; pass --column 2-4", {"column": "2-4"}, X),
        ('"x" "y" "z"\n' + each('"{i}" {}', SPACED), "row numbers", {"column": "2-"}, X),
        ("x,y,z,n\n" + each("{},100{i}"), "column n looks like", {"column": "x,y,z"}, X),
        ("1,234;5,678\n", "1,234 may mark decimals or", {"decimal": ","}, [[1.234, 5.678]]),
        ("1,234;5,678\n", "--decimal point", {"decimal": "."}, [[1234, 5678]]),
        ("1,05\n2,5\n", "one number or two", {"decimal": ","}, [[1.05], [2.5]]),
        ("length, mm\n1,05\n2,5\n", "one number or two", {"decimal": ","}, [[1.05], [2.5]]),
        (PAIRS, "189,68 may be one number or two", {"decimal": "."}, [[189, 68], [5, 46]]),
        (PAIRS, "--decimal comma for one", {"decimal": ",", "column": "2"}, [[189.68], [5.46]]),
        ("a\t189,68\nb\t5,46\n", "one number or two", {"decimal": "."}, [[189, 68], [5, 46]]),
        ("n;v\n9;1,2\n4;3,40\n", "or two", {"decimal": ".", "column": "v"}, [[1, 2], [3, 40]]),
        ("n v id\n1.5 2.5,-3.0 a\n4.0 0.5,6.5 b\n", "--column", {"column": "v"}, TWO),
        ("n,v\n1.5,2\t7\n4.0,5\t6\n", "--column", {"column": "v"}, [[2, 7], [5, 6]]),
        ("1.5;2.5|-3.0;a\n4.0;0.5|6.5;b\n", "--column", {"column": "2"}, TWO),
        ("1.5 2.5,-3.0 a\n4.0 0.5,6.5 b\n", "--column", {"column": "2"}, TWO),
        ("0,1,2\n5,3,9\n", "line 1.*--header", {"header": True}, [[5, 3, 9]]),
        ("0,1,2\n5,3,9\n", "line 1.*--header", {"header": False}, [[0, 1, 2], [5, 3, 9]]),
        ("name,400,450\na,.5,1\n", "--header", {"header": True, "column": "2-3"}, [[0.5, 1]]),
        ("2020,2021,2022\n.5,.1,.2\n", "--header", {"header": True}, [[0.5, 0.1, 0.2]]),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    saved, content, cause, option, expected
):
    with pytest.raises(InputError, match=cause):
        open_rows(saved(content))
    assert everything(open_rows(saved(content), **option)).tolist() == expected


def test_one_column_of_decimal_commas_among_whole_numbers_needs_no_option(saved):
    rows = open_rows(saved("age;height\n35;1,82\n41;1,70\n"))
    assert everything(rows).tolist() == [[35, 1.82], [41, 1.7]]


def test_pairs_in_a_column_of_strings_are_not_passed_over_for_a_year():
    frame = pd.DataFrame({"year": [2020, 2011], "embedding": ["189,68", "5,46"]})
    assert everything(open_rows(frame)).tolist() == [[189, 68], [5, 46]]


def test_row_numbers_are_noticed_when_shuffled_or_thinned(saved):
    x, rng = sample(2000, 2, "f8"), np.random.default_rng(0)
    with pytest.raises(InputError, match="row numbers"):
        open_rows(saved(text(np.c_[rng.permutation(2000), x])))
    with pytest.raises(InputError, match="row numbers"):
        open_rows(saved(text(np.c_[np.arange(2000), x]).replace("\n7.0,", "\n")))
    with pytest.raises(InputError, match="looks like ids"):
        open_rows(saved(text(np.c_[np.cumsum(rng.integers(1, 9, 2000)), x])))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x,y,z\n\n" + CLEAN.replace("8", "eight"), "line 5: 'eight' in column y is not a number"),
        (CLEAN.replace("1234.5", "12e4.5"), "line 1: '12e4.5'"),
        (CLEAN.replace("1234.5", "oops"), "line 1: 'oops'"),
        (CLEAN.replace("1234.5,", ""), "line 1: .*(2 values|too short)"),
        (CLEAN.replace("0.5,8", "0.5,8,8"), "line 3: has 4 values, and most rows have 3"),
        (CLEAN.replace("8", ""), "line 3: column 2 is empty or NaN"),
        (CLEAN.replace("7.5", "#N/A"), "line 2: column 1 is empty or NaN"),
        ("nan,nan,nan\n" + CLEAN, "line 1: column 1 is empty or NaN"),
        (CLEAN.replace("8", "1e999"), "line 3: holds a NaN or infinite"),
        (CLEAN.replace("8", "1_0"), "line 3: '1_0'"),
        (GERMAN.replace("0,5", "0.5"), "another decimal mark"),
        (each("{}%"), "line 1: '0.25%'"),
        (each("{}.5kg", "1,2\n5,3\n"), "line 1: '2.5kg'"),
        (each("{}-", "1,2\n5,3\n"), "line 1: '2-'"),
        ("a,1,2.5\nb,3,4\nTotal,4,6.5\n", "line 3: is the Total"),
        ('a,1,2\n"b,\nc,5,6\nd,7,8\n', "line 2: a quote opens"),
        ('a,1,2\nb,3,4\nc,5,"6', "line 3: '\"6' in column 3"),
        ("9\n" + SPACED, "count of 9 rows where 5 follow"),
        ("x,y,z\n", "holds no rows"),
        ("Dear all,\nhere it is.\n", "no rows of numbers"),
        (each("doc{i}:{}"), "column 1 may hold the vectors.*separator is unsure"),
        ('"id,x,y,z"\n' + each('"1{i}0,{}"'), "a table of its own"),
        ("t,x,y\na,1,2\n# b,3,\nc,5,6\n", "line 3: column y is empty"),
        ("t,x,y\na,,\nb,3,4\nc,5,6\n", "line 2: column x is empty"),
        pytest.param("1," * 100_001, "over 100,000 cells", id="wide"),
        ("1 1:0.5 2:3\n0 1:2.5 2:1\n", "column 2 may hold the vectors, but pairs"),
        ("t,x,y\n1984,1,2\n1,3,4\n# b,3,5\n", "line 4: '# b' in column t"),
        ('x,"depth\n(m)"\n1,2\n3,deep\n5,6\n', r"line 4: 'deep' in column depth \(m\) is"),
        (b"1,2\n\0\0\0\0", "not text"),
    ],
)
def test_a_fault_is_named_by_its_line(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        everything(open_rows(saved(content)))


def test_whole_numbers_after_an_id_and_a_space_keep_their_first(saved):
    assert everything(open_rows(saved("d1 7,0,3\nd2 5,1,9\n"))).tolist() == [[7, 0, 3], [5, 1, 9]]


COLOURS = [[212, 161, 179], [171, 168, 222], [21, 6, 23], [34, 1, 226], [7, 220, 14]]


@pytest.mark.parametrize(
    ("form", "joint"),
    [
        ('"{}"', ","),  # its first rows look like thousands
        ("doc-{i};{}", " "),
        ('"item {i}" {}', ","),
        ('{} "item {i}"', "\t"),
        ("#ff000{i} {}", ";"),
        ("doc-{i} #ff000{i} {}", " "),
        ("item {i},{},k{i}", " "),
    ],
)
def test_whole_numbers_that_are_joined_lose_no_row_and_no_value(saved, form, joint):
    lines = "\n".join(joint.join(map(str, row)) for row in COLOURS)
    head = "name,embedding,key\n" if "k{i}" in form else ""
    assert everything(open_rows(saved(head + each(form, lines)))).tolist() == COLOURS


def test_a_value_is_not_left_out_with_the_number_that_a_space_joins_to_it(saved):
    rows = open_rows(saved("1990 24\t6\t41\n2004 11\t18\t9\n"), column="2-")
    assert everything(rows).tolist() == [[24, 6, 41], [11, 18, 9]]


@pytest.mark.parametrize(
    ("form", "joint", "apart", "rest"),
    [("0.{i} {}", "\t", 1, "2-"), ("{} 0.{i}", "\t", 4, "1-3"), ("0.{i}\t{}", " ", 1, "2-")],
)
def test_a_number_that_is_set_apart_is_no_dimension_without_a_word(saved, form, joint, apart, rest):
    file = saved(each(form, CLEAN.replace(",", joint)))
    with pytest.raises(InputError, match=f"column {apart} is separated unlike the others"):
        open_rows(file)
    assert everything(open_rows(file, column=rest)).tolist() == X


def test_a_first_value_is_not_lost_behind_an_id_and_a_number(saved):
    lines = "\n".join("\t".join(map(str, row)) for row in COLOURS)
    file = saved(each("doc-{i} 7 {}", lines))
    with pytest.raises(InputError, match=r"column 2 is separated unlike.*--column 3-5 to leave"):
        open_rows(file)
    assert everything(open_rows(file, column="3-5")).tolist() == COLOURS


def test_a_marked_line_beside_a_list_is_a_row_even_among_numbers(saved):
    rows = open_rows(saved('n,embedding\n3,"[1, 2]"\n#1,"[3, 4]"\n7,"[5, 6]"\n'))
    assert everything(rows).tolist() == [[1, 2], [3, 4], [5, 6]]


def test_a_row_that_is_commented_out_is_not_skipped_in_silence(saved):
    rows = open_rows(saved(CLEAN.replace("7.5", "#7.5")))
    assert rows.n == 4 and rows.summary().endswith("left out 1 line of comments")


def test_faulty_lines_can_be_left_out_without_moving_the_others(saved):
    rows = open_rows(saved("x,y\n1,2\n\n3\n4,NA\n5,6\nx,y\n7,9\n"))
    rest = without(rows, rows.invalid(0, rows.n))
    assert everything(rest).tolist() == [[1, 2], [5, 6], [7, 9]]
    assert rest.ids(0, 3).to_pylist() == [0, 3, 5]
    assert rest.locate(1).endswith("a.csv, line 6")


@pytest.mark.parametrize(
    ("cells", "ids"),
    [
        (["9007199254740993", "-4"], [9007199254740993, -4]),
        (["007", "8"], ["007", "8"]),
        (["1e5", "NA"], ["1e5", "NA"]),
        (['"a, ""b"""', "#é"], ['a, "b"', "#é"]),
        (["99999999999999999999", "1"], ["99999999999999999999", "1"]),
    ],
)
def test_ids_in_text_stay_as_they_are_written(saved, cells, ids):
    path = saved(f"sku,x,y\n{cells[0]},1.5,2\n{cells[1]},3,4\n")
    rows = open_rows(path, id_column="sku")
    assert (rows.d, rows.ids(0, 2).to_pylist()) == (2, ids)


def test_an_id_column_with_no_name_and_no_value_is_refused(saved):
    with pytest.raises(InputError, match="line 1: has no id"):
        open_rows(saved(each(",{}")), id_column="1").ids(0, 5)


def test_ids_in_an_unknown_code_page_are_not_guessed(saved):
    with pytest.raises(InputError, match="line 2: is not UTF-8"):
        open_rows(saved("sku,x\né,1\n".encode("cp1252")), id_column="sku")


def test_parts_with_only_a_header_are_empty(saved, tmp_path):
    for number, frame in enumerate([pd.DataFrame(X), pd.DataFrame(X)[:0]]):
        frame.to_csv(tmp_path / f"{number}.csv", index=False)
    saved("x,y,z\n", "2.csv"), saved(gzip.compress(b""), "3.csv.gz")
    assert everything(open_rows(tmp_path)).tolist() == X


def test_a_table_keeps_nan_points_and_names_its_columns():
    table = TextTable(b"3\n# x y z red\n1 2 3 255\nnan nan nan 0\n4 5 6 7\n")
    np.testing.assert_array_equal(table.matrix([0, 1, 2]), [[1, 2, 3], [np.nan] * 3, [4, 5, 6]])
    assert table.lines.tolist() == [3, 4, 5]
    assert table.names == ("x", "y", "z", "red")


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.text("0123456789.,eE+- ", max_size=7), st.sampled_from(".,"))
def test_the_quick_parser_agrees_with_the_careful_one(cell, mark):
    layout = Layout(";", 1, None, ("number", "number"), Spelling(mark))
    rows = [f"{cell};1\n".encode()]
    if (quick := parsing._quick(layout, [0], rows)) is not None:
        careful = parsing._careful(layout, [0], rows)
        np.testing.assert_array_equal(quick.values, careful.values)
        assert not careful.faults


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    n=st.integers(1, 6),
    d=st.integers(2, 5),
    seed=st.integers(0, 99),
    style=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]
    ),
    header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_writes_is_read_exactly(tmp_path_factory, n, d, seed, style, header, encoding):
    x, path = sample(n, d, "f8", seed) * 10.0 ** (seed % 9 - 4), tmp_path_factory.getbasetemp()
    frame = pd.DataFrame(x, columns=list("abcde")[:d])
    options = {"sep": style[0], "decimal": style[1], "header": header, "encoding": encoding}
    frame.to_csv(path / "a.csv", index=False, **options)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(TextTable((path / "a.csv").read_bytes()).matrix(), x)
