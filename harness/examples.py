"""One small table in the ways that programs wrap and print it, for tests and for the fuzzer."""

import base64
import csv
import io
import json

import numpy as np

from harness.texts import SAME, WITH_A_COLUMN_LEFT_OUT

X = np.array([[0.5, -1.25, 3, 0.0625], [2, 0.75, -8.5, 1], [7.25, 1.5, 0, -4], [-3, 9, 0.125, 6.5]])
X = np.r_[X, X[::-1, ::-1]].astype(np.float32)
IDS, YEARS = [f"doc-{i}" for i in range(len(X))], [2020, 2011, 2000, 2011, 1999, 2024, 2003, 2020]


def _joined(separator):
    return lambda v: separator.join(map(str, v.tolist()))


PRINTED = {
    "list": lambda v: str(v.tolist()),
    "tuple": lambda v: str(tuple(v.tolist())),
    "numpy": str,
    "numpy, wrapped": lambda v: np.array2string(v, max_line_width=16),
    "numpy repr": repr,
    "numpy scalars": lambda v: str(list(v)),
    "numpy (1, d)": lambda v: repr(v[None]),
    "numpy (d, 1)": lambda v: str(v[:, None]),
    "list of an array": lambda v: str([v]),
    "torch": lambda v: f"tensor({v.tolist()}, device='cuda:0', grad_fn=<SelectBackward0>)",
    "torch scalars": lambda v: "[" + ", ".join(f"tensor({x}, device='mps:0')" for x in v) + "]",
    "tensorflow": lambda v: f"tf.Tensor({v}, shape=(4,), dtype=float32)",
    "json strings": lambda v: json.dumps(list(map(str, v.tolist()))),
    "json object": lambda v: json.dumps({"model": "m", "values": v.tolist()}),
    "postgres": lambda v: "{" + _joined(",")(v) + "}",
    "sql": lambda v: f"ARRAY{v.tolist()}",
    "spark": lambda v: f"DenseVector({v.tolist()})",
    "r": lambda v: f"c({_joined(', ')(v)})",
    **{f"joined by {separator!r}": _joined(separator) for separator in (",", ", ", " ", ";", "|")},
}


def records(wrap=np.ndarray.tolist):
    rows = zip(IDS, YEARS, X, strict=True)
    return [{"id": name, "year": year, "embedding": wrap(v)} for name, year, v in rows]


def as_csv(rows, **options):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), **options)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def in_base64(v):
    return base64.b64encode(v.tobytes()).decode()


def _columns(wrap):
    return {key: wrap([row[key] for row in records()]) for key in ("id", "year", "embedding")}


JSON = {
    "lines": as_lines(records()),
    "lines of lists": as_lines(X.tolist()),
    "lines of an id and a list": as_lines(zip(IDS, X.tolist(), strict=True)),
    "lines of numbers": as_lines(dict(zip("abcd", v, strict=True)) for v in X.tolist()),
    "lines of printed vectors": as_lines(records(str)),
    "lines of strings": as_lines(records(lambda v: list(map(str, v)))),
    "lines, nested": as_lines(records(lambda v: {"model": "m", "values": v.tolist()})),
    "lines, from Windows": "\ufeff" + as_lines(records()).replace("\n", "\r\n\r\n"),
    "a batch's responses": as_lines(
        {"id": name, "body": {"data": [{"index": 0, "embedding": v}], "usage": {"tokens": 5}}}
        for name, v in zip(IDS, X.tolist(), strict=True)
    ),
    "records": json.dumps(records()),
    "records, indented": json.dumps(records(), indent=2),
    "records from jq": "\n".join(json.dumps(row, indent=2) for row in records()),
    "lists": json.dumps(X.tolist(), indent=1),
    "one response": json.dumps({"object": "list", "data": records(), "usage": {"tokens": 40}}),
    "lists by type": json.dumps({"texts": IDS, "embeddings": {"float": X.tolist()}}),
    "lists beside metadata": json.dumps(
        {"ids": IDS, "embeddings": X.tolist(), "metadatas": [{"year": year} for year in YEARS]}
    ),
    "columns": json.dumps(_columns(list)),
    "pandas' columns": json.dumps(_columns(lambda cells: dict(enumerate(cells)))),
    "pandas' index": json.dumps(dict(enumerate(records()))),
    "pandas' split": json.dumps({"columns": list("abcd"), "index": YEARS, "data": X.tolist()}),
}


def texts():
    found = [*SAME.values(), *WITH_A_COLUMN_LEFT_OUT.values()]
    found += [as_csv(records(wrap)[:3]) for wrap in (*PRINTED.values(), in_base64)]
    return [text.encode() if isinstance(text, str) else text for text in found]


def jsons():
    found = [
        *JSON.values(),
        *(as_lines(records(wrap)[:3]) for wrap in (*PRINTED.values(), in_base64)),
    ]
    return [text.encode() for text in found]
