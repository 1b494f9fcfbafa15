"""The inputs and commands behind version-2/. Changing anything here orphans the stored files."""

from pathlib import Path

import numpy as np

from tests.stored import inputs
from tests.stored.inputs import FEW, NEW, D, names, vectors

WRITTEN_IN = "/tmp/re-dist-version-2"
"""The folder in which the jobs ran. Reports, checkpoints and pickles hold paths under it."""

ARRAYS = {
    "more": vectors(4200),
    "long": vectors(33_000),
    "far": FEW + np.float32(4096),
    "outliers": np.vstack([FEW, NEW[:4] + np.float32(4096)]),
    "spread": FEW
    * np.float32(2) ** (np.arange(len(FEW), dtype=np.float32) % 16 // 14 * 3)[:, None],
}
NUMBERS = 1000 + 7 * np.arange(len(FEW))
GONE = [3, 5, 8]

MODELS = {
    "kmeans": "kmeans rows.npy -k 40 --steps 12 --max-iter 2",
    "kmeans-small": "kmeans few.npy -k 5 --labels",
    "kmeans-cosine": "kmeans few.npy -k 5 --metric cosine --steps 12 --max-iter 2",
    "kmeans-balance": "kmeans few.npy -k 8 --balance --steps 12 --max-iter 2",
    "kmeans-outliers": "kmeans outliers.npy -k 8 --steps 12 --max-iter 2",
    "kmeans-sample": "kmeans more.npy -k 8 --sample 200 --steps 12 --max-iter 2",
    "opq": "opq few.npy -m 2 --bits 4 --steps 12 --max-iter 2",
    "opq-spread": "opq spread.npy -m 2 --bits 4 --steps 12 --max-iter 2",
    "opq-early": "opq long.npy -m 2 --bits 4 --preset fast --steps 8 --init identity",
    "rq": "rq few.npy -m 2 --bits 4 --steps 12 --max-iter 2",
    "rq-splits": "rq few.npy -m 4 --bits 4 --splits 2 --steps 3 --max-iter 2",
    "rq-ordered": "rq few.npy -m 3 --bits 4 --ordered --steps 3 --max-iter 2",
}
CODES = {
    "labels": "encode finished/kmeans few.npy",
    "codes": "encode finished/opq few.csv --id-column name",
    "rq-codes": "encode finished/rq few.npy",
}
INDEXES = {
    name: f"index {arguments} --steps 12"
    for name, arguments in {
        "flat": "few.npy --factory IVF4,Flat",
        "chosen": "few.npy --memory 6kB",
        "sq4": "few.npy --factory IVF4,SQ4",
        "sq-outliers": "outliers.npy --factory IVF4,SQ6",
        "half": "few.npy --factory SQfp16",
        "pq": "few.npy --factory PQ4x4fs",
        "string-ids": "few.csv --id-column name --factory OPQ4,IVF4,PQ4x4fsr",
        "integer-ids": "few.npy --ids numbers.txt --factory IVF4,SQ8",
        "repeated-ids": "few.npy --ids repeated.txt --factory IVF4,SQ8",
        "refined": "few.npy --factory IVF4,PQ4x4fs,Refine(SQ8)",
        "refined-flat": "few.npy --factory RR,IVF4,SQ4,RFlat",
        "projected": "few.npy --factory OPQ2_4,IVF4,PQ2x4fsr,RFlat",
        "cosine": "few.npy --factory IVF4,SQ8 --metric cosine",
        "ip": "few.npy --factory IVF4,SQ8 --metric ip",
        "centred": "far.npy --factory IVF4,SQ8",
        "on-disk": "few.npy --factory IVF4,SQ8 --memory 2kB",
        "shards": "few.csv --id-column name --factory IVF4,SQ8 --shards 3",
        "graph": "few.npy --factory IVF4_HNSW32,SQ8",
        "rabitq": "few.npy --factory HR,IVF4,RaBitQ4",
        "rabitq-fast-scan": "few.npy --factory RR,IVF4,RaBitQfs4",
        "additive": "few.npy --factory IVF4,RQ4x4_Nqint8",
        "additive-parts": "few.npy --factory IVF4,PRQ2x2x4_Nfloat",
        "weighted": "more.npy --factory IVF4,PQ2x4fsr --metric ip",
        "empty": "few.npy --factory IVF4,SQ8 --train-only",
    }.items()
}
EDITS = {
    "added": "index new.csv --id-column name --add-to finished/shards",
    "replaced": "index new.npy --ids replaced.txt --add-to finished/integer-ids --replace",
    "removed": "remove finished/string-ids --ids gone.txt",
}
RESULTS = {
    "evaluation": "evaluate finished/flat --queries queries.npy",
    "evaluation-held-back": "evaluate finished/removed",
    "search": "search finished/string-ids --queries queries.npy -k 3",
    "pose": "register cloud.npy cloud.npy",
    "sharp": "deblur image.png --kernel-size 5",
}
FINISHED = MODELS | CODES | INDEXES | EDITS | RESULTS
UNFINISHED = [
    *(name for name in MODELS if name not in ("kmeans-cosine", "rq-splits", "rq-ordered")),
    "codes",
    *("chosen", "sq-outliers", "string-ids", "refined", "shards", "additive", "weighted", "empty"),
    *EDITS,
    *("evaluation", "evaluation-held-back", "search"),
]
"""The jobs whose checkpoints are kept. Between them they have every stage."""

MID_EDIT = "index new.csv --id-column name --add-to {0} -o {0}"
"""Of a copy of finished/shards, killed `before` it moved its first file and `amid` its moves."""

ADD = "index new.npy --add-to {0} -o {0}"
ADDS = ("last", "earlier", "array", "committed", "uncommitted")
"""Copies of finished/flat, whose ids are row numbers, with NEW added: as the last edit; before an
add of the queries and the removal of a row; from memory; and by jobs that were killed just after
and just before their commits."""


def write_inputs(folder):
    inputs.write_inputs(folder)
    for name, rows in ARRAYS.items():
        np.save(Path(folder, f"{name}.npy"), rows)
    lists = {
        "numbers": NUMBERS,
        "repeated": NUMBERS // 14,
        "replaced": NUMBERS[: len(NEW)],
        "gone": [names(0, len(FEW))[row] for row in GONE],
    }
    for name, ids in lists.items():
        Path(folder, f"{name}.txt").write_text("".join(f"{each}\n" for each in ids))
    assert all(rows.shape[1] == D for rows in ARRAYS.values())
