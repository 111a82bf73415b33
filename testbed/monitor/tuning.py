"""Shows the readings of `calibrate si --watch` on a board."""

import math

from calibration.si.reading import Reading
from captures.measure import FLOOR_DB, mean_decibels
from testbed.monitor.board import Board, Picture, rounded


class TuningFeed:
    """Call it with each reading. The first spectrum stays on the page, as the one to improve on."""

    def __init__(self, board: Board) -> None:
        board.describe(kind="tuning")
        self._board = board
        self._first_spectrum: list[float] | None = None
        self._lowest_dbfs = math.inf

    def __call__(self, reading: Reading) -> None:
        spectrum = rounded(mean_decibels(reading.spectrum_dbfs))
        self._first_spectrum = self._first_spectrum or spectrum
        self._lowest_dbfs = min(self._lowest_dbfs, reading.level_dbfs)
        point = {
            "position": reading.time_s,
            "residual_dbfs": reading.level_dbfs,
            "lowest_dbfs": self._lowest_dbfs,
            "clipped": reading.clipped,
            "heard": any(reading.echoes),
        }
        picture = Picture(
            {"before": self._first_spectrum, "after": spectrum},
            [],
            rounded(reading.delays_samples, 2),
            rounded(reading.profile_db.clip(min=FLOOR_DB)),
        )
        self._board.post([point], picture)
