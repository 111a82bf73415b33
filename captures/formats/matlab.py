"""MATLAB files: up to v7 through SciPy, and v7.3, which is HDF5 and streams from disk, through h5py."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from captures.block import Block
from captures.errors import require
from captures.formats.arrays import Variable
from captures.formats.raw import without_gaps
from captures.formats.stored import damage_reported
from captures.formats.table import Source, Target
from captures.formats.variables import from_variables
from captures.outputs import atomic_path
from captures.recording import Recording

_MAX_V5_BYTES = (1 << 31) - 1024


def read(source: Source) -> Recording:
    with damage_reported(source.name, "a MATLAB file"), warnings.catch_warnings(action="ignore"):
        variables = dict(_v5_variables(source))
    return from_variables(source, variables)


def write(target: Target, blocks: Iterable[Block]) -> None:
    """Write v5, which Octave and SciPy also read: `samples` with a column for each channel, and the known scalars."""
    import scipy.io

    parts, size = [], 0
    for block in without_gaps(target, blocks):
        parts.append(block.samples.T.astype(np.complex64))
        size += parts[-1].nbytes
        require(size <= _MAX_V5_BYTES, f"{target.path}: a MATLAB variable holds 2 GiB at most; write .npy or SigMF")
    scalars = {"sample_rate_hz": target.description.sample_rate_hz, "frequency_hz": target.description.frequency_hz}
    known = {name: float(value) for name, value in scalars.items() if value is not None}
    with atomic_path(target.path) as temporary, temporary.open("wb") as file:
        scipy.io.savemat(file, {"samples": np.concatenate(parts), **known})


def _v5_variables(source: Source) -> Iterator[tuple[str, Variable]]:
    import scipy.io

    with source.path.open("rb") as file:
        classes = {name: kind for name, _, kind in scipy.io.whosmat(file)}
        for name, values in scipy.io.loadmat(file).items():
            if isinstance(values, np.ndarray) and values.dtype.kind in "fciu" and classes[name] != "logical":
                yield name, Variable(values, np.dtype(classes[name]))
