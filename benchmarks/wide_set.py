"""Write a set of real 1,536-dimensional vectors: `python -m benchmarks.wide_set DIR`.

GPT-2 and RoBERTa share their tokens. A row is one token's two embeddings side by side, each of
unit length. It downloads about 1 GB from Hugging Face.
"""

import json
import sys
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from safetensors import safe_open

TABLES = {
    "openai-community/gpt2": "wte.weight",
    "FacebookAI/roberta-base": "word_embeddings.weight",
}
BASE_ROWS = 45_000


def embeddings(model: str, suffix: str) -> dict[str, np.ndarray]:
    with safe_open(hf_hub_download(model, "model.safetensors"), "np") as file:
        table = file.get_tensor(next(key for key in list(file.keys()) if key.endswith(suffix)))
    table = table / np.linalg.norm(table, axis=1, keepdims=True)
    tokens = json.loads(Path(hf_hub_download(model, "vocab.json")).read_text(encoding="utf-8"))
    return {token: table[place] for token, place in tokens.items()}


def main(folder: Path) -> None:
    first, second = (embeddings(*table) for table in TABLES.items())
    rows = [
        np.concatenate([first[token], second[token]]) for token in sorted(first.keys() & second)
    ]
    shuffled = np.random.default_rng(0).permutation(np.array(rows, np.float32))
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "pairs_base.npy", shuffled[:BASE_ROWS])
    np.save(folder / "pairs_query.npy", shuffled[BASE_ROWS:])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
