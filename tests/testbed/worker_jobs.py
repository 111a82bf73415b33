"""Functions for workers to run. They live apart from the tests so that a worker imports them quickly."""

import os
import threading
from pathlib import Path


def die_once(marker):
    """End this process as a kill would, unless some process has already left the marker."""
    try:
        Path(marker).touch(exist_ok=False)
    except FileExistsError:
        return
    os._exit(9)


def square_but_die_once(task):
    number, marker = task
    if number == 3:
        die_once(marker)
    return number**2


def die(_task):
    os._exit(9)


def refuse_or_hang(task):
    if task == "refuse":
        raise KeyError(task)
    threading.Event().wait()


def process_id(_task):
    return os.getpid()


def blas_threads(_task):
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_info

    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}
