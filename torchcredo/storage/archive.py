"""The container: a ZIP file with one JSON manifest, in which each tensor is a reference to a NumPy file."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.files import FilePath, write_atomically
from ..version import __version__

State = dict[str, Any]

FORMAT = 3
_MANIFEST = "manifest.json"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError, OSError)


def write_archive(path: FilePath, state: State, metadata: Any) -> None:
    """`state` holds JSON values and tensors; `metadata` is the user's, and holds JSON values only."""
    _check_metadata(metadata)
    arrays: dict[str, bytes] = {}

    def reference(value: Any) -> dict[str, str]:
        if not isinstance(value, Tensor):
            raise ValueError(f"{value!r:.80} cannot be saved: it is neither a tensor nor a JSON value.")
        name = f"arrays/{len(arrays)}.npy"
        buffer = io.BytesIO()
        tensor = value.detach().cpu()
        np.save(buffer, (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(), allow_pickle=False)
        arrays[name] = buffer.getvalue()
        return {"$array": name, "dtype": str(tensor.dtype).removeprefix("torch.")}

    manifest = {"kind": "torchcredo", "format": FORMAT, "version": __version__, "metadata": metadata, "state": state}
    text = json.dumps(manifest, default=reference, indent=1, allow_nan=False)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in {_MANIFEST: text.encode(), **arrays}.items():
            # A ZipInfo has a fixed date, so the same Credo gives the same bytes.
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED, compresslevel=1)
    write_atomically(path, buffer.getvalue())


def read_archive(path: FilePath) -> tuple[State, State]:
    """The state, with its tensors on the CPU, and the metadata."""
    with Path(path).open("rb") as file:
        start = file.read(30 + len(_MANIFEST))
        try:
            archive = zipfile.ZipFile(file)
            manifest = json.loads(archive.read(_MANIFEST))
            kind = manifest["kind"]
            number = manifest["format"]
        except _UNREADABLE as error:
            if start.endswith(_MANIFEST.encode()) or (len(start) < 30 + len(_MANIFEST) and b"PK".startswith(start[:2])):
                raise _damaged(path, error) from None
            kind = number = None
        if kind != "torchcredo" or not isinstance(number, int) or number < 1:
            raise ValueError(f"{path} is not a saved Credo or monitor. Choose a file that torchcredo saved.")
        if number > FORMAT:
            raise ValueError(
                f"{path} has format {number}, written by torchcredo {manifest.get('version')}, but torchcredo "
                f"{__version__} reads formats up to {FORMAT}. Upgrade torchcredo."
            )
        try:
            return _with_tensors(manifest["state"], archive), dict(manifest["metadata"])
        except _UNREADABLE as error:
            raise _damaged(path, error) from None


@contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """What goes wrong here is the file's fault."""
    try:
        yield
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise _damaged(path, error) from error


def _damaged(path: FilePath, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated or damaged ({type(error).__name__}: {error!s:.200}). Copy or save it again."
    )


def on_device(tree: Any, device: torch.device) -> Any:
    if isinstance(tree, dict):
        return {key: on_device(value, device) for key, value in tree.items()}
    return tree.to(device) if isinstance(tree, Tensor) else tree


def _with_tensors(tree: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(tree, list):
        return [_with_tensors(item, archive) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "$array" not in tree:
        return {key: _with_tensors(value, archive) for key, value in tree.items()}
    # Reading the member to its end is what checks its CRC.
    array = np.lib.format.read_array(io.BytesIO(archive.read(tree["$array"])), allow_pickle=False)
    tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    return tensor.bfloat16() if tree["dtype"] == "bfloat16" else tensor


def _check_metadata(metadata: Any) -> None:
    try:
        if not isinstance(metadata, dict):
            raise TypeError(f"it is a {type(metadata).__name__}")
        json.dumps(metadata, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"metadata must be a dict of text, finite numbers, None, lists and dicts ({error}). Convert the rest to "
            "those."
        ) from None
