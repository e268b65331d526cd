"""Nested state in one safetensors file: versioned, checksummed, written atomically, never pickled."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from pyro_dahmc._version import __version__
from pyro_dahmc.errors import InputError, require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.files import replacing

FORMAT_VERSION = 3  # docs/outputs.md says what each version added


def write_archive(path: Path, kind: str, tree: Any) -> None:
    arrays: dict[str, Array] = {}
    text = json.dumps(_encode(tree, arrays))
    metadata = {"kind": kind, "format_version": str(FORMAT_VERSION), "tree": text, "sha256": _checksum(text, arrays)}
    metadata["version"] = __version__
    with replacing(path) as scratch:
        scratch.write_bytes(save(arrays, metadata))


def read_archive(path: Path, kind: str, remedy: str) -> Any:
    require(path.is_file(), f"The {kind} file {path} is missing. {remedy}")
    damaged = f"{path} is damaged, or is not a {kind} of pyro_dahmc. {remedy}"
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        version = int(metadata["format_version"])
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(damaged) from None
    require(version <= FORMAT_VERSION, f"{path} has format version {version}: upgrade pyro_dahmc to read it.")
    text = metadata.get("tree", "")
    require(metadata.get("kind") == kind and metadata.get("sha256") == _checksum(text, arrays), damaged)
    return _decode(json.loads(text), arrays)


def digest(tree: Any) -> str:
    arrays: dict[str, Array] = {}
    return _checksum(json.dumps(_encode(tree, arrays)), arrays)


def _checksum(text: str, arrays: Mapping[str, Array]) -> str:
    checksum = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        checksum.update(f"{arrays[name].dtype}{arrays[name].shape}".encode() + arrays[name].tobytes())
    return checksum.hexdigest()


def _encode(node: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(node, torch.Tensor):
        return {"tensor": _encode(node.detach().cpu().numpy(), arrays)}
    if isinstance(node, np.ndarray):
        if node.dtype.names:
            return {"records": _encode({name: node[name] for name in node.dtype.names}, arrays)}
        if node.flags.f_contiguous and not node.flags.c_contiguous:
            # Memory order decides how BLAS rounds, so a resumed run needs it back.
            return {"transposed": _encode(node.T, arrays)}
        name = str(len(arrays))
        arrays[name] = np.array(node, order="C")
        return {"array": name}
    if isinstance(node, Mapping):
        return {"items": [[key, _encode(value, arrays)] for key, value in node.items()]}
    if isinstance(node, list | tuple):
        return [_encode(value, arrays) for value in node]
    return node.item() if isinstance(node, np.generic) else node


def _decode(node: Any, arrays: Mapping[str, Array]) -> Any:
    match node:
        case {"tensor": array}:
            return torch.from_numpy(_decode(array, arrays)).clone()
        case {"transposed": array}:
            return _decode(array, arrays).T
        case {"records": encoded}:
            fields = _decode(encoded, arrays)
            return np.asarray(np.rec.fromarrays(list(fields.values()), [(name, v.dtype) for name, v in fields.items()]))
        case {"array": name}:
            return np.array(arrays[name])
        case {"items": items}:
            return {key: _decode(value, arrays) for key, value in items}
        case list():
            return [_decode(value, arrays) for value in node]
    return node
