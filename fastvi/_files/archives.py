"""Reads and writes the arrays in ``.npz`` and ``.mat`` files.

The sizes that a file declares are checked before any memory is allocated for them.
"""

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

_CHUNK_BYTES = 2**20
_MAX_COMPRESSION = 2000  # deflate cannot shrink data by this factor

# The constants of MATLAB's format of level 5.
_MAT_HEADER = 128  # bytes; the last four give the version and the byte order
_HDF5_MARKS = (b"MATLAB 7.3", b"\x89HDF")
_MAT_HDF5_VERSIONS = (b"\0\2IM", b"\2\0MI")  # some of these files call themselves 7.0
# The data types of elements.
_MAT_MATRIX = 14
_MAT_COMPRESSED = 15
_MAT_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
# The flags of an array, whose low byte is its class.
_MAT_CLASS_MASK = 0xFF
_MAT_COMPLEX_FLAG = 0x800
_MAT_SPARSE = 5
_MAT_NUMERIC = range(6, 16)


class MissingFileError(FileNotFoundError, ValueError):
    """A file does not exist. It is also a ``ValueError``, as for any other unreadable file."""


def read_bytes(path: Path, most: int) -> bytes:
    """Return the content of a file, up to ``most`` bytes."""
    try:
        with path.open("rb") as stream:  # one read would allocate ``most`` bytes at once
            chunks = []
            while most and (chunk := stream.read(min(most, _CHUNK_BYTES))):
                chunks.append(chunk)
                most -= len(chunk)
            return b"".join(chunks)
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else ValueError
        raise kind(f"{path}: cannot be read: {error.strerror}") from error


def read_arrays(path: Path) -> dict[str, Any]:
    """Return the arrays of a file by name. The content decides the format, not the suffix."""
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
        if unpacked > _MAX_COMPRESSION * path.stat().st_size:
            raise ValueError("it declares sizes far beyond its content")
        for member in members:
            key = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                if np.lib.format.read_magic(stream) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
                if dtype.hasobject:
                    raise ValueError(f"{key} holds pickled objects, which are never loaded")
                if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
                    raise ValueError(f"{key} declares shape {shape}, far beyond its content")
                stream.seek(0)
                arrays[key] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays


def _mat_elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """Split the data into its tagged elements, and return the type and content of each."""
    elements = []
    offset = 0
    while offset + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # up to four bytes, packed into the tag
            elements.append((kind & 0xFFFF, data[offset + 4 : offset + 4 + min(kind >> 16, 4)]))
            offset += 8
            continue
        if offset + 8 + size > len(data):
            raise ValueError("the file is truncated, or declares sizes beyond its content")
        elements.append((kind, data[offset + 8 : offset + 8 + size]))
        padding = 0 if kind == _MAT_COMPRESSED else -size % 8
        offset += 8 + size + padding
    return elements


def _read_mat(path: Path) -> dict[str, Any]:
    """Read a ``.mat`` file. SciPy's parser trusts its input, so it gets only checked arrays."""
    from scipy.io import loadmat

    raw = path.read_bytes()
    order = "<" if raw[126:128] == b"IM" else ">"
    unpacked = 0
    not_numeric = {}
    checked = io.BytesIO()
    checked.write(raw[:_MAT_HEADER])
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
        key = bytes(name).decode("latin-1")
        flag_bits = struct.unpack_from(f"{order}I", flags)[0]
        array_class = flag_bits & _MAT_CLASS_MASK
        is_sparse = array_class == _MAT_SPARSE
        if kind != _MAT_MATRIX or not (is_sparse or array_class in _MAT_NUMERIC):
            not_numeric[key] = np.array("not numeric")  # an error if the key is one that is needed
            continue
        # A sparse array has two arrays of indices too, and a complex one has imaginary parts.
        needed = (3 if is_sparse else 1) + bool(flag_bits & _MAT_COMPLEX_FLAG)
        if len(parts) != needed or any(part not in _MAT_NUMBER_TYPES for part, _ in parts):
            raise ValueError(f"{key} is damaged")
        sizes = np.frombuffer(shape, f"{order}i4").tolist()
        if not is_sparse and math.prod(sizes) > len(parts[0][1]):
            raise ValueError(f"{key} declares shape {tuple(sizes)}, far beyond its content")
        checked.write(struct.pack(f"{order}II", kind, len(content)) + content)
    with warnings.catch_warnings(action="ignore"):
        loaded = loadmat(checked, spmatrix=False)
    return not_numeric | {key: value for key, value in loaded.items() if not key.startswith("__")}


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    """Write the arrays in the format that the suffix names. Sparse ones must be CSR."""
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
