"""The arrays in ``.npz`` and ``.mat`` files. Declared sizes are checked before allocating."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .writing import PathLike, replacing

MAX_BYTES = 4 * 2**30  # of one file's content, unpacked
SPARSE_PARTS = ("data", "indices", "indptr", "shape")

_PIECE = 2**20
_MAT_HEADER = 128
_HDF5_MARKS = (b"MATLAB 7.3", b"\x89HDF")
_MAT_HDF5_VERSIONS = (b"\0\2IM", b"\2\0MI")  # some of these files call themselves 7.0
_MAT_MATRIX, _MAT_COMPRESSED = 14, 15
_MAT_SPARSE, _MAT_NUMERIC = 5, range(6, 16)
_MAT_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}


class MissingFileError(FileNotFoundError, ValueError):
    """Bad input, like any other file that cannot be loaded, and also what ``open`` would raise."""


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as stream:  # one read would set aside ``most`` bytes at once
            pieces = []
            while most and (piece := stream.read(min(most, _PIECE))):
                pieces.append(piece)
                most -= len(piece)
            return b"".join(pieces)
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else ValueError
        raise kind(f"{path}: cannot be read: {error.strerror}") from error


def read_arrays(path: Path) -> dict[str, Any]:
    """The format is told by the content, not by the name."""
    header = read_bytes(path, _MAT_HEADER)
    if header.startswith(_HDF5_MARKS) or header[124:] in _MAT_HDF5_VERSIONS:
        raise ValueError("MATLAB's -v7.3 format, which is HDF5, is not supported; save with -v7")
    _require_within_limit(path.stat().st_size)
    if header.startswith(b"PK"):
        reader = _read_npz
    elif header[126:] in (b"IM", b"MI"):
        reader = _read_mat
    else:
        raise ValueError("not an .npz file or a MATLAB .mat file of version 5 to 7")
    try:
        return reader(path)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # the parsers raise a dozen kinds on damaged input
        raise ValueError(f"the file is truncated or damaged ({error})") from error


def _require_within_limit(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"its content is past the limit of {MAX_BYTES // 2**30} GiB")


def _read_npz(path: Path) -> dict[str, Any]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        unpacked = sum(member.file_size for member in members)
        _require_within_limit(unpacked)
        if unpacked > 2000 * path.stat().st_size:  # deflate cannot shrink data that much
            raise ValueError("it declares sizes far beyond its content")
        for member in members:
            key = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                read = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = read(stream)
                if dtype.hasobject:
                    raise ValueError(f"{key} holds pickled objects, which are never loaded")
                if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
                    raise ValueError(f"{key} declares shape {shape}, far beyond its content")
                stream.seek(0)
                arrays[key] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays


def _mat_elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """The type and the content of each tagged element."""
    elements, place = [], 0
    while place + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:  # up to four bytes, packed into the tag
            elements.append((kind & 0xFFFF, data[place + 4 : place + 4 + min(kind >> 16, 4)]))
            place += 8
            continue
        if place + 8 + size > len(data):
            raise ValueError("the file is truncated, or declares sizes beyond its content")
        elements.append((kind, data[place + 8 : place + 8 + size]))
        place += 8 + size + (0 if kind == _MAT_COMPRESSED else -size % 8)
    return elements


def _read_mat(path: Path) -> dict[str, Any]:
    """SciPy's parser trusts the file, so it gets only numeric arrays whose tags add up."""
    from scipy.io import loadmat

    raw = path.read_bytes()
    order = "<" if raw[126:128] == b"IM" else ">"
    vetted, unpacked, others = io.BytesIO(), 0, {}
    vetted.write(raw[:_MAT_HEADER])
    for kind, content in _mat_elements(memoryview(raw)[_MAT_HEADER:], order):
        if kind == _MAT_COMPRESSED:
            inflater = zlib.decompressobj()
            tag = inflater.decompress(content, 8)
            kind, size = struct.unpack(f"{order}II", tag)
            _require_within_limit(unpacked + size)
            content = memoryview(inflater.decompress(inflater.unconsumed_tail, size + 8)[:size])
            if len(content) < size or not inflater.eof:
                raise ValueError("the file is truncated, or declares sizes beyond its content")
        unpacked += len(content)
        (_, flags), (_, shape), (_, name), *parts = _mat_elements(content, order)
        word, key = struct.unpack_from(f"{order}I", flags)[0], bytes(name).decode("latin-1")
        if kind != _MAT_MATRIX or not (word & 0xFF == _MAT_SPARSE or word & 0xFF in _MAT_NUMERIC):
            others[key] = np.array("not numeric")  # an error if the key is one that is needed
            continue
        needed = (3 if word & 0xFF == _MAT_SPARSE else 1) + bool(word & 0x800)
        if len(parts) != needed or any(part not in _MAT_NUMBER_TYPES for part, _ in parts):
            raise ValueError(f"{key} is damaged")
        sizes = np.frombuffer(shape, f"{order}i4").tolist()
        if word & 0xFF != _MAT_SPARSE and math.prod(sizes) > len(parts[0][1]):
            raise ValueError(f"{key} declares shape {tuple(sizes)}, far beyond its content")
        vetted.write(struct.pack(f"{order}II", kind, len(content)) + content)
    with warnings.catch_warnings(action="ignore"):
        loaded = loadmat(vetted, spmatrix=False)
    return others | {key: value for key, value in loaded.items() if not key.startswith("__")}


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"{path}: the name must end in .npz or .mat")
    with replacing(path) as stream:
        if suffix == ".mat":
            from scipy.io import savemat

            savemat(stream, arrays, do_compression=True, oned_as="column")
            return
        for key, value in list(arrays.items()):
            if sp.issparse(value):
                del arrays[key]
                arrays.update({f"{key}_{part}": getattr(value, part) for part in SPARSE_PARTS})
        np.savez_compressed(stream, **arrays)
