"""Release 0.1.0 kept no choice of factory, so a job that gave none must find it in the arrays."""

import json
from pathlib import Path

import faiss
import numpy as np
import pytest

from tests.stored.inputs import UNFINISHED
from tests.stored.moving import HEADER, arrays_of, report_of


def without_factory(name):
    """The stored job's command, once its checkpoints say that it named no factory."""
    for file in Path("unfinished", name).rglob("driver.npz"):
        arrays = arrays_of(file)
        header = json.loads(arrays[HEADER].tobytes())
        header["identity"]["settings"]["factory"] = None
        np.savez(file, **arrays | {HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)})
    command, given = UNFINISHED[name].split(" --factory ")
    return f"{command} {given.partition(' ')[2]} -o unfinished/{name} --resume"


@pytest.mark.parametrize(
    ("name", "factory"), [("index-centroids", "IVF4,Flat"), ("index-codes", "IVF4,SQ8")]
)
def test_a_job_finishes_with_the_lists_and_codes_that_it_had_begun(name, factory, run):
    """Today's choice would have other lists for the first, and exact codes for the second."""
    trained = [arrays_of(file) for file in Path("unfinished", name).rglob("trained/*/driver.npz")]
    said = run(without_factory(name))
    assert report_of(f"unfinished/{name}")["factory"] == factory
    index = faiss.read_index(f"unfinished/{name}/index.faiss")
    if trained:
        np.testing.assert_array_equal(index.quantizer.reconstruct_n(), trained[0]["centroids"])
    else:
        assert "going on from step 6" in said
