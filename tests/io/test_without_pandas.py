"""pandas is not a dependency. Before version 26, some of pyarrow's methods import it."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

READ = """
import sys

class NoPandas:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoPandas())
from re_dist.io.inputs import open_rows

for path in sys.argv[1:]:
    for column in ("half", "small", "flags", "x"):
        rows = open_rows(path, column=column, id_column="id")
        print(rows.dtype, rows.read(0, 2).sum(), *rows.ids(0, 2).to_pylist())
"""


def test_arrows_formats_are_read_without_pandas(tmp_path):
    table = pa.table(
        {
            "id": ["a", "b"],
            "half": list(np.array([[1, 2], [3, 4]], np.float16)),
            "small": pa.array([[1, 2], [3, -4]], pa.list_(pa.int8(), 2)),
            "flags": [[True, False], [True, True]],
            "x": [0.5, 2.0],
        }
    )
    paths = tmp_path / "rows.parquet", tmp_path / "rows.arrow"
    pq.write_table(table, paths[0])
    feather.write_feather(table, paths[1])
    said = subprocess.check_output([sys.executable, "-c", READ, *paths], text=True)
    assert said == "float16 10.0 a b\nint8 2 a b\nuint8 3 a b\nfloat64 2.5 a b\n" * 2
