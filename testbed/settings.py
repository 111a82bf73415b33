"""Flat settings from a TOML file and `--set`, turned into the frozen dataclasses that each part declares."""

import dataclasses
import difflib
import math
import re
import tomllib
import types
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from captures.errors import InputError, require

Values = Mapping[str, Any]
T = TypeVar("T")

_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z/]*)", re.IGNORECASE)
_UNITS = {
    "hz": {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "k": 1e3, "m": 1e6, "g": 1e9},
    "s": {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
}


def load(path: Path | None = None, assignments: Iterable[str] = ()) -> dict[str, Any]:
    """Read a settings file, if any, then apply each `key=value` over it."""
    values = _read_file(path) if path else {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        require(equals and key.strip(), f"--set {assignment}: write it as key=value")
        try:
            values[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key.strip()] = text.strip()
    return values


def typed(values: Values, *classes: type) -> dict[str, Any]:
    """Return those of `values` that the dataclasses declare, each converted to its declared type."""
    hints = {key: hint for cls in classes for key, hint in _hints(cls).items()}
    return {key: convert(key, value, hints[key]) for key, value in values.items() if key in hints}


def build(cls: type[T], values: Values) -> T:
    """Make a settings dataclass from the keys that it declares; `reject_unknown` answers for the others."""
    return cls(**typed(values, cls))


def reject_unknown(values: Values, *classes: type, prefix: str = "") -> None:
    """Raise for a key that none of the dataclasses declares, suggesting the nearest."""
    known = sorted({key for cls in classes for key in _hints(cls)})
    for key in values:
        if key not in known:
            near = difflib.get_close_matches(key.lower(), known, n=1)
            advice = f"did you mean {prefix}{near[0]}?" if near else f"the settings here are {', '.join(known)}"
            raise InputError(f"unknown setting {prefix}{key}; {advice}")


def convert(key: str, value: Any, hint: Any) -> Any:
    """Convert a value as a person typed it to the type `hint`. The key's suffix says which units it may carry."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        if value is None or (isinstance(value, str) and value.lower() in ("none", "auto")):
            return None
        return convert(key, value, arguments[0])
    if origin is tuple:
        if isinstance(value, str):
            value = [item.strip() for item in value.strip("[]").split(",")]
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(convert(key, item, arguments[0]) for item in items)
    if origin is Literal:
        for choice in arguments:
            if _plain(choice) == _plain(value):
                return choice
        raise InputError(f"{key} must be one of {', '.join(map(str, arguments))}, not {value!r}")
    if hint is bool:
        answer = {
            "true": True,
            "yes": True,
            "on": True,
            "1": True,
            "false": False,
            "no": False,
            "off": False,
            "0": False,
        }
        require(_plain(value) in answer, f"{key} must be true or false, not {value!r}")
        return answer[_plain(value)]
    if hint is str:
        return str(value)
    number = _number(key, value)
    if hint is int:
        require(number == int(number), f"{key} must be a whole number, not {value!r}")
        return int(number)
    return float(number)


def _hints(cls: type) -> dict[str, Any]:
    hints = typing.get_type_hints(cls)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def _plain(value: object) -> str:
    return re.sub(r"[-_\s]", "", str(value)).lower()


def _number(key: str, value: Any) -> float:
    unit = key.rpartition("_")[2]
    scales = {"": 1, unit: 1, **_UNITS.get(unit, {})}
    if isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip())):
        try:
            value = float(match[1]) * scales[match[2].lower()]
        except (KeyError, ValueError):
            raise InputError(f"{key} must be a number in its unit, not {value!r}") from None
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    require(is_number and math.isfinite(value), f"{key} must be a finite number, not {value!r}")
    return value


def _read_file(path: Path) -> dict[str, Any]:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not a TOML settings file: {error}") from error
    values: dict[str, Any] = {}
    for key, value in table.items():
        values |= {f"{key}.{inner}": item for inner, item in value.items()} if isinstance(value, dict) else {key: value}
    return values
