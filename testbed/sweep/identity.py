"""Digests of all that decides a sweep's numbers, so that stored trials are reused only where they would recur."""

import dataclasses
import functools
import hashlib
import inspect
import json
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from testbed.sweep.plan import Plan

_SIMULATING_FOLDERS = ("calibration", "captures", "drivers/emulated", "receiver", "testbed/studies")


def point_ids(plan: Plan) -> list[str]:
    """One for each point. More trials, or a stop at some errors, leave it as it is."""
    code = [_project_digest(), np.__version__, _source(plan.study.simulate)]
    common = _digest([plan.study.name, plan.study.batch, plan.seed, code])
    return [_digest([common, dataclasses.asdict(point.settings), point.methods]) for point in plan.points]


def sweep_id(plan: Plan) -> str:
    shares = [(point.trials, point.figures) for point in plan.points]
    return _digest([point_ids(plan), shares, plan.stop_at_errors])[:10]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=repr).encode()).hexdigest()


@functools.cache
def _project_digest() -> str:
    root = Path(__file__).parents[2]
    files = sorted(file for folder in _SIMULATING_FOLDERS for file in (root / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _source(function: Callable[..., Any]) -> str:
    """The text of the function's module. One typed at a prompt has none, and matches only itself."""
    if isinstance(function, functools.partial):
        return _source(function.func) + repr((function.args, function.keywords))
    try:
        return function.__qualname__ + inspect.getsource(inspect.getmodule(function) or function)
    except (OSError, TypeError, AttributeError):
        return secrets.token_hex()
