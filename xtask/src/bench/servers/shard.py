"""Fetches a model of 1.6 GB, and saves it in 40 shards to the folder that is named."""
import json
import pathlib
import sys

import huggingface_hub
from safetensors.torch import load_file, save_file

SHARDS = 40

folder = pathlib.Path(sys.argv[1])
files = ["*config.json", "model.safetensors", "tokenizer.json", "vocab.json", "merges.txt"]
huggingface_hub.snapshot_download(
    "facebook/bart-large-mnli", local_dir=folder, allow_patterns=files, ignore_patterns="*/*")
tensors = load_file(folder / "model.safetensors")
shard_of = {
    name: f"model-{index * SHARDS // len(tensors) + 1:05}-of-{SHARDS:05}.safetensors"
    for index, name in enumerate(sorted(tensors))
}
for shard in sorted(set(shard_of.values())):
    part = {name: tensor for name, tensor in tensors.items() if shard_of[name] == shard}
    save_file(part, folder / shard, metadata={"format": "pt"})
total = sum(tensor.nbytes for tensor in tensors.values())
index = {"metadata": {"total_size": total}, "weight_map": shard_of}
(folder / "model.safetensors.index.json").write_text(json.dumps(index))
(folder / "model.safetensors").unlink()
