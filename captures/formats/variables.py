"""Choosing the samples among the named arrays of a MATLAB or .npz file."""

import dataclasses
import re
from collections.abc import Mapping

from captures.errors import InputError, require
from captures.formats.arrays import Variable, from_pair, from_variable
from captures.formats.table import Source
from captures.recording import Recording

_RATE_NAMES = ("sampleratehz", "samplerate", "samplingrate", "samprate", "fs", "fshz")
_FREQUENCY_NAMES = ("frequencyhz", "centerfrequency", "centrefrequency", "centerfreq", "fc", "fchz")
_PARTNERS = {"i": "q", "re": "im", "real": "imag"}
_MAX_LISTED = 12


def from_variables(source: Source, variables: Mapping[str, Variable]) -> Recording:
    """Take the variables that the source names, or else the only plausible ones. Scalars may give the rate."""
    names = source.variables or _choose(source, variables)
    for name in names:
        require(name in variables, f"{source.path} has no numeric variable {name}; it has {_listed(list(variables))}")
    source = dataclasses.replace(source, variables=names)
    chosen = [variables[name] for name in names]
    recording = from_pair(source, *chosen) if len(chosen) == 2 else from_variable(source, chosen[0])
    return dataclasses.replace(
        recording, sample_rate_hz=_scalar(variables, _RATE_NAMES), frequency_hz=_scalar(variables, _FREQUENCY_NAMES)
    )


def _choose(source: Source, variables: Mapping[str, Variable]) -> tuple[str, ...]:
    arrays = {name: item for name, item in variables.items() if item.is_numeric and item.size > 1}
    real = {name: item for name, item in arrays.items() if not item.is_complex and not _is_time(name)}
    choices: list[tuple[str, ...]] = [(name,) for name, item in arrays.items() if item.is_complex]
    choices += [
        (name, partner)
        for name in real
        for partner in real
        if real[name].size == real[partner].size and partner.lower() in _partners(name)
    ]
    choices += [(name,) for name, item in real.items() if 2 in item.shape and item.size > 4 and not _in(name, choices)]
    if not choices:
        fallback = real or {name: item for name, item in variables.items() if item.is_complex}
        choices = [(name,) for name in fallback] if len(fallback) == 1 else []
    if len(choices) == 1:
        return choices[0]
    if choices:
        listed = _listed([",".join(choice) for choice in choices])
        example = f"{source.path.name}:{','.join(choices[0])}"
        raise InputError(f"{source.path} holds several signals: {listed}. Name one, as in {example}")
    raise InputError(
        f"{source.path} holds no variable that is clearly I/Q samples; it has {_listed(list(variables))}. "
        "Name one as FILE:variable, or two as FILE:I,Q"
    )


def _in(name: str, choices: list[tuple[str, ...]]) -> bool:
    return any(name in choice for choice in choices)


def _partners(name: str) -> set[str]:
    """What Q would be called, in lower case, if `name` were I."""
    name = name.lower()
    return {
        name[: match.start()] + partner + name[match.end() :]
        for part, partner in _PARTNERS.items()
        for match in re.finditer(part, name)
    }


def _is_time(name: str) -> bool:
    return re.match(r"(t|time)(_|$)", name.rpartition(".")[2], re.IGNORECASE) is not None


def _scalar(variables: Mapping[str, Variable], names: tuple[str, ...]) -> float | None:
    for name, item in variables.items():
        is_scalar = item.size == 1 and item.values.dtype.kind in "fiu"
        if is_scalar and name.rpartition(".")[2].replace("_", "").lower() in names:
            value = float(item.values[(slice(None),) * len(item.shape)].item())
            if 0 < value < float("inf"):
                return value
    return None


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return "; ".join(names[:_MAX_LISTED]) + more or "none"
