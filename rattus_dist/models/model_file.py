"""The model file: plain data, never a pickle.

rattus-dist-model <format version> <SHA-256 of all that follows this line>
<one line of JSON: a `Header`>
<the arrays of its layout, little-endian, back to back>
"""

import hashlib
import re
from collections.abc import Mapping
from functools import partial
from math import prod
from typing import IO, Any

import msgspec
import numpy as np

from rattus_dist.errors import ModelFileError
from rattus_dist.files.storage import Location
from rattus_dist.formatting import json_of
from rattus_dist.kernels.compiled import Array
from rattus_dist.models.base import Model
from rattus_dist.models.companions_file import companions_content
from rattus_dist.models.dose import DoseModel
from rattus_dist.models.dose_file import DoseHeader, dose_content
from rattus_dist.models.ensemble import EnsembleModel
from rattus_dist.models.ensemble_file import EnsembleHeader, ensemble_content
from rattus_dist.models.file_layout import Arrays, require
from rattus_dist.models.file_parts import Header, shared_content
from rattus_dist.models.forest import ForestModel
from rattus_dist.models.forest_file import ForestHeader, forest_content

_HEADERS: dict[int, type[Header]] = {
    1: ForestHeader,
    2: EnsembleHeader,
    3: ForestHeader,
    4: EnsembleHeader,
    5: ForestHeader,
    6: DoseHeader,
    7: ForestHeader,
    8: EnsembleHeader,
    9: DoseHeader,
}
FORMAT_VERSION = max(_HEADERS)
_MAGIC, RULE_MAGIC = b"rattus-dist-model", b"rattus-dist-rule"
DAMAGE = (ValueError, OverflowError, msgspec.DecodeError, RecursionError)
_START_BYTES, _MOST_HEADER_BYTES, _CHUNK_BYTES = 128, 2**30, 2**24


def serialise(model: Model, parameters: Mapping[str, Any]) -> bytes:
    if isinstance(model, DoseModel):
        version, (own_fields, own_arrays) = 9, dose_content(model)
    elif isinstance(model, EnsembleModel):
        version, (own_fields, own_arrays) = 8, ensemble_content(model)
        own_fields["companions"], held = companions_content(
            model, partial(serialise, parameters={})
        )
        own_arrays |= held
    else:
        assert isinstance(model, ForestModel)
        version, (own_fields, own_arrays) = 7, forest_content(model)
    fields, arrays = shared_content(model)
    header = _HEADERS[version](parameters=dict(parameters), **fields, **own_fields)
    arrays |= own_arrays
    parts = [_stored(arrays[name], dtype) for name, (dtype, _) in header.layout().items()]
    return sealed(_MAGIC, version, b"".join([json_of(header), b"\n", *parts]))


def sealed(magic: bytes, version: int, body: bytes) -> bytes:
    return b"%s %d %s\n" % (magic, version, checksum(body)) + body


def _stored(array: Array, dtype: str) -> bytes:
    # Processors differ in the sign of the NaN that they compute.
    return (
        (np.where(np.isnan(array), np.nan, array) if dtype == "<f8" else array)
        .astype(dtype)
        .tobytes()
    )


def checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def _require_model_file(start: bytes, name: str) -> None:
    if isinstance(start, bytes) and start.startswith(RULE_MAGIC):
        raise ModelFileError(f"{name} holds a PolicyTree, and a model is needed here.")
    if not (isinstance(start, bytes) and re.match(_MAGIC + rb" \d+(\s|\Z)", start[:_START_BYTES])):
        raise ModelFileError(
            f"{name} is not a rattus_dist model file. Pickles, such as rattus saves, "
            "are never opened; fit the model again."
        )


def content_of(file: IO[bytes], name: str) -> bytes:
    """For `deserialise`: as much as its header promises, and a byte of anything after that."""
    if (start := file.read(_START_BYTES))[: len(RULE_MAGIC)] == RULE_MAGIC:
        return start + file.readline(_MOST_HEADER_BYTES) + content_of(file, name)
    _require_model_file(start, name)
    parts = [start]
    while sum(part.count(b"\n") for part in parts[:1] + parts[1:][-1:]) < 2:
        parts.append(file.read(_CHUNK_BYTES))
        is_beyond_json = b"\0" in parts[-1] or len(parts) * _CHUNK_BYTES > _MOST_HEADER_BYTES
        if not parts[-1] or is_beyond_json:
            break
    parts = [b"".join(parts)]
    try:
        _, text, data = parts[0].split(b"\n", 2)
        header = msgspec.json.decode(text, type=_HEADERS[int(start.split()[1])])
        n_left = sum(_sizes(header)) + 1 - len(data)
    except (KeyError, *DAMAGE):
        return parts[0]
    while n_left > 0 and parts[-1]:
        parts.append(file.read(min(n_left, _CHUNK_BYTES)))
        n_left -= len(parts[-1])
    return b"".join(parts)


def content_at(location: Location) -> bytes:
    with location.filesystem.open(location.path, "rb") as file:
        return content_of(file, str(location))


def deserialise(content: bytes, name: str) -> tuple[Model, dict[str, Any]]:
    _require_model_file(content, name)
    first_line, _, body = content.partition(b"\n")
    words = first_line.split()
    if (version := int(words[1][:9])) > FORMAT_VERSION:
        raise ModelFileError(
            f"{name} has format version {version}, newer than this release's "
            f"{FORMAT_VERSION}; upgrade rattus_dist."
        )
    if version not in _HEADERS or words[1:] != [b"%d" % version, checksum(body)]:
        raise ModelFileError(f"{name} is truncated or has been changed: its checksum is wrong.")
    try:
        text, _, data = body.partition(b"\n")
        header = msgspec.json.decode(text, type=_HEADERS[version])
        model = header.model(arrays := _arrays(header, data))
        if isinstance(header, EnsembleHeader) and header.companions:
            model = header.companions.attached(
                model, arrays, lambda part: deserialise(part, name)[0]
            )
        return model, header.parameters
    except DAMAGE as error:
        raise ModelFileError(f"{name} is damaged: {error}.") from None


def _sizes(header: Header) -> list[int]:
    return [np.dtype(dtype).itemsize * prod(shape) for dtype, shape in header.layout().values()]


def _arrays(header: Header, data: bytes) -> Arrays:
    layout, sizes = header.layout(), _sizes(header)
    require(sum(sizes) == len(data), "its arrays have the wrong length")
    return {
        name: np.frombuffer(data, dtype, prod(shape), start).reshape(shape).astype(dtype[1:])
        for (name, (dtype, shape)), start in zip(layout.items(), np.cumsum([0, *sizes]))
    }
