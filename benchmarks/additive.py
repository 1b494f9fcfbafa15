"""Additive quantisers on SIFT, in eight bytes, beside FAISS's RQ and LSQ."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import faiss
import numpy as np

import re_dist
from benchmarks.support.vectors import arguments, figure, print_table, read
from re_dist.common.threads import cores, each, spans
from re_dist.quantisers.residual.encoder import Effort, Encoder, fill, side_by_side

BOOKS = 8
TIMED_ROWS = 8192
OURS = {
    "re-dist": {},
    "re-dist, fast": {"preset": "fast"},
    "re-dist, no expansion": {"steps": 0, "max_iter": 27},
}
THEIRS = {
    "FAISS RQ": (faiss.ResidualQuantizer, {}),
    "FAISS RQ, best": (faiss.ResidualQuantizer, {"max_beam_size": 32, "use_beam_LUT": 1}),
    "FAISS LSQ": (faiss.LocalSearchQuantizer, {}),
    "FAISS LSQ, best": (faiss.LocalSearchQuantizer, {"encode_ils_iters": 64}),
}


def clocked(run, *given):
    began = time.perf_counter()
    result = run(*given)
    return result, time.perf_counter() - began


def error(rows: np.ndarray, decoded: np.ndarray) -> str:
    return figure(np.square(rows - decoded).sum(axis=1).mean())


def training(learn: np.ndarray, heldout: np.ndarray, models: dict):
    for name, options in OURS.items():
        models[name], seconds = clocked(re_dist.RQ(BOOKS, random_state=0, **options).fit, learn)
        codes, encoding = clocked(models[name].encode, heldout)
        found = error(heldout, models[name].decode(codes))
        yield name, f"{seconds:.1f}", found, f"{len(heldout) / encoding:,.0f}"
    for name, (kind, options) in THEIRS.items():
        # LSQ's best only encodes for longer. Training it for longer takes a quarter of an hour.
        again = name == "FAISS LSQ, best"
        quantizer = models["FAISS LSQ"] if again else kind(learn.shape[1], BOOKS, 8)
        for option, value in options.items():
            setattr(quantizer, option, value)
        if not again:
            models[name], seconds = quantizer, clocked(quantizer.train, learn)[1]
        codes, encoding = clocked(quantizer.compute_codes, heldout)
        found = error(heldout, quantizer.decode(codes))
        yield name, f"{seconds:.1f}", found, f"{len(heldout) / encoding:,.0f}"


def encoders(rows: np.ndarray, model: re_dist.RQ):
    """The same books through both searches."""
    books = model.codebooks_.copy()
    centre = books[0].mean(axis=0)
    books[0] -= centre
    encoder, points = Encoder(books[None], np.ones(BOOKS)), rows - centre
    quantizer = faiss.ResidualQuantizer(rows.shape[1], BOOKS, 8)
    fill(quantizer, books)
    quantizer.compute_codebook_tables()

    def ours(effort: Effort) -> np.ndarray:
        with cores(faiss.omp_get_max_threads()):
            found = each(lambda at: encoder(points[at], effort), spans(len(rows), 1024))
        return np.concatenate([side_by_side(some) for some in found])

    def theirs(width: int, tables: int) -> np.ndarray:
        quantizer.max_beam_size, quantizer.use_beam_LUT = width, tables
        return quantizer.compute_codes(points)

    for width in (8, 32):
        for name, run, given in (
            ("re-dist, with revisiting", ours, [Effort(width, width // 8)]),
            ("re-dist", ours, [Effort(width, 0)]),
            ("FAISS", theirs, [width, 0]),
            ("FAISS, by tables", theirs, [width, 1]),
        ):
            codes, seconds = min((clocked(run, *given) for _ in range(2)), key=lambda pair: pair[1])
            yield name, width, error(rows, model.decode(codes)), f"{len(rows) / seconds:,.0f}"


def million(base: Path):
    with tempfile.TemporaryDirectory() as folder:
        for words in (["rq", base, "-m", BOOKS], ["encode", f"{folder}/rq", base]):
            output = Path(folder, words[0])
            command = [sys.executable, "-m", "re_dist", *words, "--workers", 2, "-q", "-o", output]
            seconds = clocked(subprocess.check_output, list(map(str, command)))[1]
            report = json.loads((output / "report.json").read_text())
            yield f"`{words[0]}`", f"{seconds:.0f}", figure(report["error"])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--heldout", type=int, default=20_000, help="rows to score on")
    args = parser.parse_args()
    learn, heldout = (read(args.data / f"sift/{name}.bvecs") for name in ("learn", "heldout"))
    heldout, models = heldout[:: len(heldout) // args.heldout].copy(), {}
    re_dist.RQ(2, steps=1).fit(learn[:2000])  # loads the kernels
    header = ["trainer", "seconds", "held-out error", "rows encoded a second"]
    print_table(header, training(learn, heldout, models))
    header = ["encoder", "beam", "error", "rows a second"]
    print_table(header, encoders(heldout[:TIMED_ROWS], models["re-dist"]))
    if args.sift1m:
        header = ["a million rows, two actors", "seconds", "error"]
        print_table(header, million(args.sift1m / "sift_base.fvecs"))


if __name__ == "__main__":
    main()
