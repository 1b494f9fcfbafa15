import numpy as np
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
    with pytest.raises(re_dist.InputError, match="--column 2-4 to use it") as raised:
        re_dist.KMeans(2).fit(table)
    assert raised.value.__notes__ == ["In Python, --column is column="]
    assert main(["inspect", str(table)]) == 2
    assert capsys.readouterr().err.endswith("--column 2-4 to use it\n")


def test_an_error_names_the_keywords_that_its_function_has(tmp_path):
    with pytest.raises(re_dist.InputError) as raised:
        re_dist.build_index(ROWS, tmp_path, replace=True)
    assert raised.value.__notes__ == ["In Python, --replace is replace=, and --add-to is add_to="]

    with pytest.raises(re_dist.InputError, match="--skip-invalid") as raised:
        re_dist.KMeans(2).fit(np.vstack([ROWS, [np.nan] * 3]))
    assert not hasattr(raised.value, "__notes__")
