"""NumPy's .npy files: anyone's, and our own with their metadata."""

import dataclasses
import io
import math
import warnings
from collections.abc import Iterable

import numpy as np

from captures.block import Block
from captures.errors import InputWarning, require
from captures.formats.arrays import Variable, from_variable
from captures.formats.stored import Extent, StoredArray, damage_reported, whole_samples
from captures.formats.table import Source, Target
from captures.metadata import HEAD_BYTES, Metadata, MetadataWriter, data_path_of, meta_path_of
from captures.outputs import atomic_path
from captures.recorder import HEADER_BYTES, interleaved, npy_header
from captures.recording import Recording

MAX_HEADER_BYTES = 1 << 14


def read(source: Source) -> Recording:
    promised = parse_header(source.name, Extent.of(source.path))
    array = present_part(source.name, promised)
    metadata = _own_metadata(source, promised)
    if metadata is None:
        return from_variable(source, Variable(array))
    if metadata.unfinished:
        message = f"{source.name} was not closed by its recorder, so it may lack its last block"
        warnings.warn(message, InputWarning, stacklevel=2)
    recording = from_variable(source, Variable(array), time_axis=len(array.shape) - 1)
    return metadata.applied_to(dataclasses.replace(recording, paths=(source.path, meta_path_of(source.path))))


def write(target: Target, blocks: Iterable[Block]) -> None:
    metadata = MetadataWriter(target.description)
    with atomic_path(target.path) as data_path, atomic_path(meta_path_of(target.path)) as meta_path:
        with data_path.open("wb") as file:
            file.seek(HEADER_BYTES)
            for block in blocks:
                metadata.add(block)
                file.write(interleaved(block.samples).data)
            file.seek(0)
            file.write(npy_header(target.description.num_channels, metadata.num_samples))
        meta_path.write_bytes(metadata.encode(finished=True, npy=(target.path.name, HEADER_BYTES)))


def parse_header(name: str, extent: Extent) -> StoredArray:
    """The array that the header promises, whether or not its samples are there."""
    header = io.BytesIO(extent.read(0, MAX_HEADER_BYTES))
    with damage_reported(name, "a NumPy .npy file"), warnings.catch_warnings(action="ignore"):
        old = np.lib.format.read_magic(header) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran_order, dtype = read_header(header)
    require(min(shape, default=0) >= 0, f"{name} is damaged: its header gives the shape {shape}")
    return StoredArray(extent.part(header.tell()), dtype, shape, fortran_order)


def present_part(name: str, array: StoredArray) -> StoredArray:
    """The whole samples of an array whose file may have been cut short."""
    require(not array.dtype.hasobject, f"{name} is an object array, which is never unpickled; save plain numbers")
    total_bytes = math.prod(array.shape) * array.dtype.itemsize
    if array.extent.size >= total_bytes:
        return array
    shape = list(array.shape)
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    require(axes and array.extent.size, f"{name} holds no samples, though its header promises the shape {array.shape}")
    slowest = axes[-1 if array.fortran_order else 0]
    require(
        shape[slowest] == max(shape),
        f"{name} is cut short, and its channels are stored one after another, so no sample is whole; copy it again",
    )
    shape[slowest] = whole_samples(name, array.extent.size, total_bytes // shape[slowest], shape[slowest])
    require(shape[slowest] == max(shape), f"{name} is cut short, and too little of it is left to use")
    return dataclasses.replace(array, shape=tuple(shape))


def _own_metadata(source: Source, array: StoredArray) -> Metadata | None:
    """The metadata beside the file, unless it describes other samples."""
    meta_path = meta_path_of(source.path)
    if not meta_path.is_file() or data_path_of(meta_path) not in (source.path, None):
        return None
    metadata = Metadata.load(meta_path)
    channels = () if metadata.num_channels == 1 else (metadata.num_channels,)
    same_samples = metadata.matches_head(array.extent.read(0, HEAD_BYTES))
    if (
        (metadata.dataset == source.path.name if same_samples is None else same_samples)
        and (metadata.datatype, array.dtype.str) in (("cf32_le", "<c8"), ("cf64_le", "<c16"))
        and array.shape
        and array.shape[:-1] == channels
        and (array.fortran_order or not channels)
        and metadata.num_samples in (None, array.shape[-1])
    ):
        return metadata
    warnings.warn(f"{meta_path} describes other samples than {source.path.name}; ignoring it", InputWarning, 2)
    return None
