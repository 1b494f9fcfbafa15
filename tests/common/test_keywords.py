import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import re_dist
from re_dist.cli.main import main

ROWS = np.random.default_rng(0).random((40, 3))


@pytest.fixture
def table(tmp_path):
    lines = (f"row {i},{x},{y},{z}\n" for i, (x, y, z) in enumerate(ROWS))
    (tmp_path / "a.csv").write_text("name,x,y,timestamp\n" + "".join(lines))
    return tmp_path / "a.csv"


def test_an_error_names_the_keyword_only_to_a_caller_from_python(table, capsys):
    with pytest.raises(re_dist.InputError, match=r"column='2-4' to use it$"):
        re_dist.KMeans(2).fit(table)
    assert main(["inspect", str(table)]) == 2
    assert capsys.readouterr().err.endswith("--column 2-4 to use it\n")


def test_an_error_names_the_keywords_that_its_function_has(tmp_path):
    with pytest.raises(re_dist.InputError, match=r"^replace=True changes .* it needs `add_to`$"):
        re_dist.build_index(ROWS, tmp_path, replace=True)


def test_advice_names_only_what_the_caller_has(tmp_path):
    file = tmp_path / "a.parquet"
    pq.write_table(pa.table({"vector": [*ROWS.tolist(), None]}), file)
    fitted = re_dist.KMeans(2).fit(ROWS)
    methods = (fitted.predict, fitted.transform, fitted.score, fitted.partial_fit)
    for method in (re_dist.KMeans(2).fit, re_dist.OPQ(1, bits=4).fit, *methods):
        with pytest.raises(re_dist.InputError, match=r"row 40: is null; mend it$"):
            method(file)
    with pytest.raises(re_dist.InputError, match=r"out with skip_invalid=True$"):
        re_dist.build_index(file, tmp_path / "index")


@pytest.mark.parametrize(
    ("content", "ending"),
    [
        ("0,1,2\n5,3,9\n", "or a row; give the file a header of words"),
        ("1,234;5,678\n", "or thousands; write numbers as 1234.5"),
        ("1,05\n2,5\n", "or two; write numbers as 1.5 and vectors as [1, 5]"),
    ],
)
def test_text_that_only_a_flag_settles_has_another_remedy(tmp_path, content, ending):
    (file := tmp_path / "a.csv").write_text(content)
    with pytest.raises(re_dist.InputError) as raised:
        re_dist.build_index(file, tmp_path / "index")
    assert str(raised.value).endswith(ending)
