"""Real text embeddings that any machine can compute: sentences of the installed docstrings.

The model is all-MiniLM-L6-v2 by Sentence Transformers, in Xenova's export for ONNX.
"""

import re
import sysconfig
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from tqdm import tqdm

MODEL = "Xenova/all-MiniLM-L6-v2"
PACKAGES = ("numpy", "scipy", "sklearn", "matplotlib", "pyarrow", "ray", "skimage", "numba", "PIL")
DOCSTRING = re.compile(r':\s+r?"""(.*?)"""', re.S)
SENTENCE = re.compile(r"(?<!\S)[A-Z][a-z]+ [^.>|=]{25,160}\.(?!\S)")
SUMMARY = re.compile(r"([A-Z][a-z]* [^.>|=]{15,80})\. (.*)")
BATCH, PASSAGE_WORDS = 64, 24


def embedded_sentences(count: int) -> np.ndarray:
    """(count, 384) float32 of unit length, in random order."""
    sentences = sorted({found for text in _docstrings() for found in SENTENCE.findall(text)})
    if len(sentences) < count:
        raise SystemExit(f"the installed packages hold {len(sentences):,} sentences, not {count:,}")
    chosen = np.random.default_rng(0).permutation(len(sentences))[:count]
    return _embed([sentences[number] for number in chosen])


def embedded_questions(passages: int) -> tuple[np.ndarray, np.ndarray]:
    """Passages of the docstrings, and questions that a rule makes of the docstrings' first lines.

    "Compute the mean." becomes "how do I compute the mean?". No person asked these.
    """
    texts, rng = sorted(set(_docstrings())), np.random.default_rng(0)
    split = [found.groups() for text in texts if (found := SUMMARY.match(text))]
    bodies = sorted({" ".join(body.split()[:PASSAGE_WORDS]) for _, body in split if len(body) > 80})
    summaries = sorted({summary.lower() for summary, _ in split})
    questions = [
        (f"what is {line}?" if line.startswith(("a ", "an ", "the ")) else f"how do I {line}?")
        for line in rng.permutation(summaries)[: passages // 2]
    ]
    return _embed(rng.permutation(bodies)[:passages].tolist()), _embed(questions)


def _docstrings() -> Iterator[str]:
    library = Path(sysconfig.get_path("stdlib")).rglob("*.py")
    files = [path for path in library if "site-packages" not in path.parts]
    for name in PACKAGES:
        files += Path(find_spec(name).origin).parent.rglob("*.py")
    for path in files:
        for text in DOCSTRING.findall(path.read_text("utf-8", "replace")):
            yield " ".join(text.split())


def _embed(sentences: list[str]) -> np.ndarray:
    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession
    from tokenizers import Tokenizer

    model = InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    tokens = [one.ids[: sum(one.attention_mask)] for one in map(tokenizer.encode, sentences)]
    lengths = np.array([len(ids) for ids in tokens])
    batches = [  # sentences of one length need no padding
        alike[start : start + BATCH]
        for alike in (np.flatnonzero(lengths == length) for length in np.unique(lengths))
        for start in range(0, len(alike), BATCH)
    ]
    rows = np.empty((len(sentences), 384), np.float32)
    for batch in tqdm(batches, "embedding sentences", disable=None):
        ids = np.array([tokens[number] for number in batch], np.int64)
        given = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": 0 * ids}
        rows[batch] = model.run(None, given)[0].mean(axis=1)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
