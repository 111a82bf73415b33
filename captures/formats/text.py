"""Samples as text."""

import numpy as np

from captures.formats.arrays import Variable, from_variable
from captures.formats.stored import damage_reported
from captures.formats.table import Source
from captures.recording import Recording


def read(source: Source) -> Recording:
    with damage_reported(source.name, "I,Q text"):
        cells = source.path.read_text().replace(",", " ").split()
        values = np.array(cells[2:] if cells[0].isalpha() else cells, float).reshape(-1, 2)
    return from_variable(source, Variable(values))
