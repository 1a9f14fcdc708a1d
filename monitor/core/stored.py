"""The format of models and saved state: JSON with raw arrays behind it, and no pickle.

Layout: the magic bytes, the format version, the JSON's length and a CRC-32 of all that follows
(three little-endian 32-bit integers), the JSON, then each array's bytes. In the JSON an array
stands as {"$array": [dtype, shape, offset]}.
"""

import hashlib
import json
import math
import struct
import zlib
from typing import Any

import numpy as np

from monitor.core.errors import InputError

FORMAT = 3

Tree = dict[str, Any]
"""Dicts with text keys, lists, text, numbers, None and NumPy arrays. Tuples come back as lists."""

_MAGIC = b"plantwatch\n"
_HEADER = struct.Struct(f"<{len(_MAGIC)}sIII")


def pack(tree: Tree, version: int | None = None) -> bytes:
    arrays = bytearray()

    def encode(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise TypeError(f"A {type(value).__name__} cannot be stored.")
        offset = len(arrays)
        arrays.extend(value.tobytes())
        return {"$array": [value.dtype.str, value.shape, offset]}

    text = json.dumps(tree, default=encode, separators=(",", ":")).encode()
    checksum = zlib.crc32(arrays, zlib.crc32(text))
    return b"".join([_HEADER.pack(_MAGIC, version or FORMAT, len(text), checksum), text, arrays])


def digest(tree: Tree) -> str:
    """Name what a tree holds, in a way that no later format changes."""
    return hashlib.sha256(pack(tree, 1)).hexdigest()[:16]


def unpack(data: bytes) -> Tree:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise InputError("It was not written by plantwatch.")
    _, version, length, checksum = _HEADER.unpack_from(data)
    if version > FORMAT:
        raise InputError(
            f"It has format {version}, and this release reads up to {FORMAT}. Upgrade plantwatch."
        )
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise InputError("It is damaged or cut short: its checksum does not match.")

    def decode(entry: Tree) -> object:
        match entry:
            case {"$array": [str(dtype), list(shape), int(offset)]} if len(entry) == 1:
                flat = np.frombuffer(body, dtype, math.prod(shape), length + offset)
                return flat.reshape(shape).copy()
        return entry

    tree: Tree = json.loads(bytes(body[:length]), object_hook=decode)
    return tree
