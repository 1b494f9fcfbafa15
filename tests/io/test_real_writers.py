"""One table, written in many ways by real writers, gives its rows back or a message."""

import json
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest

from harness.examples import PRINTED, as_csv, as_lines
from harness.writers import everything
from re_dist.errors import InputError
from re_dist.io.inputs import open_rows

TEXTS = [
    *("# Install", "// retry", "% of users", "Prose, with a comma.", "two\nlines", 'say "hi"'),
    *(
        '"quoted" first',
        "```py",
        "a; b | c",
        "tab\there",
        "see [1, 2]",
        "naïve ☃",
        "",
        "#1",
        "3.14",
    ),
]


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def draw_table(rng, printed):
    """Rows as dictionaries, and their vectors. Other numbers lie only beside a vector in a cell."""
    n, d = pick(rng, [17, 30]), pick(rng, [4, 6, 11])
    x = (rng.integers(-400, 400, (n, d)) / 16).astype(np.float32)
    others = {
        "id": [f"doc-{i}" for i in range(n)],
        "text": [pick(rng, TEXTS) for _ in range(n)],
        "seen": [f"2024-01-{i + 1:02} 12:30:00.25" for i in range(n)],
        "colour": [f"#ff00{i:02}" for i in range(n)],
    }
    forms = ["columns", "columns", "list", "list"] if rng.random() < 0.5 else list(PRINTED)
    if (form := pick(rng, forms)) == "columns":
        vectors = [{f"x{j}": column.tolist() for j, column in enumerate(x.T)}]
    else:
        others |= {"year": rng.integers(1990, 2025, n).tolist(), "score": rng.random(n).tolist()}
        wrap = np.ndarray.tolist if form == "list" and not printed else PRINTED[form]
        vectors = [{pick(rng, ["embedding", "Vector", "v"]): list(map(wrap, x))}]
    groups = vectors + [{name: others[name]} for name in others if rng.random() < 0.4]
    table = {k: v for at in rng.permutation(len(groups)) for k, v in groups[at].items()}
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)], x


def by_csv(rows, path, rng):
    options = {"delimiter": pick(rng, ",\t;|"), "quoting": pick(rng, [0, 1, 2])}
    path.write_text(
        as_csv(rows, **options), pick(rng, ["utf-8", "utf-8-sig", "utf-16"]), newline=""
    )


def by_pandas_csv(rows, path, rng):
    separator = pick(rng, ",\t;")
    mark = pick(rng, ".,") if separator == ";" else "."
    pd.DataFrame(rows).to_csv(path, sep=separator, decimal=mark, index=pick(rng, [True, False]))


def by_pandas_json(rows, path, rng):
    orient = pick(rng, ["records", "columns", "index", "split", "table"])
    pd.DataFrame(rows).to_json(path, orient=orient, lines=orient == "records")


def by_datasets(method):
    def write(rows, path, rng):
        getattr(pytest.importorskip("datasets").Dataset.from_list(rows), method)(path)

    return write


WRITERS = {
    "csv.csv": by_csv,
    "json.json": lambda rows, path, rng: path.write_text(
        json.dumps(rows, indent=pick(rng, [None, 1]))
    ),
    "json.jsonl": lambda rows, path, rng: path.write_text(as_lines(rows)),
    "pandas.csv": by_pandas_csv,
    "pandas.csv.zip": by_pandas_csv,
    "pandas.json": by_pandas_json,
    "pandas.parquet": lambda rows, path, rng: pd.DataFrame(rows).to_parquet(path),
    "pandas.orc": lambda rows, path, rng: pd.DataFrame(rows).to_orc(path),
    "pandas.xlsx": lambda rows, path, rng: pd.DataFrame(rows).to_excel(
        path, index=pick(rng, [True, False])
    ),
    "polars.csv": lambda rows, path, rng: pl.DataFrame(rows).write_csv(path),
    "polars.ndjson": lambda rows, path, rng: pl.DataFrame(rows).write_ndjson(path),
    "polars.arrow": lambda rows, path, rng: pl.DataFrame(rows).write_ipc(path),
    "datasets.csv": by_datasets("to_csv"),
    "datasets.json": by_datasets("to_json"),
    "datasets": by_datasets("save_to_disk"),
}


def round_trips(folder, name, seeds):
    """How often the rows came back, and how often a message. Other rows fail."""
    outcomes = Counter()
    for seed in seeds:
        rng = np.random.default_rng([seed, list(WRITERS).index(name)])
        rows, x = draw_table(rng, printed=name == "polars.csv")
        with warnings.catch_warnings(action="ignore"):
            WRITERS[name](rows, path := folder / f"{seed}-{name}", rng)
            try:
                found = everything(open_rows(path))
            except InputError as error:
                assert str(error).startswith(str(path)) and "\n" not in str(error)
                outcomes[str(error)] += 1
                continue
        np.testing.assert_array_equal(found, x, str(path))
        outcomes["rows"] += 1
    return outcomes


@pytest.mark.parametrize("name", WRITERS)
def test_the_rows_come_back_or_a_message_does(tmp_path, name):
    outcomes = round_trips(tmp_path, name, range(10))
    assert outcomes["rows"] >= 9, outcomes  # a reader that refused everything would be no use
