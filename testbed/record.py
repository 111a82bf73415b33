"""Recording what a radio receives, in memory or on disk."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from captures.block import Block, Gap, Samples
from captures.errors import require
from captures.recording import Recording
from drivers.radio import EndOfStreamError, Radio, RadioError, RadioInfo

_READ_TIMEOUT_S = 15.0


def capture(radio: Radio, num_samples: int, transmit: Samples | None = None, *, skip_samples: int = 0) -> Recording:
    """Start an open radio, take samples into memory, and stop it. The recording keeps the gaps and the settings.

    Args:
        num_samples: How many to keep. A replay that ends early gives fewer.
        transmit: Sent in a loop meanwhile; shape (num_samples,) or (tx_channels, num_samples).
        skip_samples: How many to pass over first, while the loop arrives and the front end settles.
    """
    require(num_samples >= 1 and skip_samples >= 0, f"cannot capture {num_samples} samples after {skip_samples}")
    samples = np.empty((radio.info.rx_channels, num_samples), np.complex64)
    gaps: list[Gap] = []
    count = 0
    with closing(_received(radio, num_samples, transmit, skip_samples)) as blocks:
        next_index = 0
        for block in blocks:
            samples[:, count : count + block.num_samples] = block.samples
            _note_gaps(gaps, count, block, block.first_index - next_index)
            count, next_index = count + block.num_samples, block.end_index
    return replace(
        Recording.from_array(samples[:, :count], f"the {radio.info.kind} radio", radio.info.sample_rate_hz),
        frequency_hz=_frequency_hz(radio.info),
        gaps=tuple(gaps),
        metadata=radio_metadata(radio.info),
    )


def radio_metadata(info: RadioInfo) -> dict[str, Any]:
    """What a recording says of the radio that made it: every setting as read back, its kind and its identity."""
    return {**info.settings, "radio": info.kind, "radio_identity": info.identity}


def _frequency_hz(info: RadioInfo) -> float | None:
    return info.settings.get("rx_frequency_hz") or info.settings.get("frequency_hz")


def _received(
    radio: Radio, num_samples: int, transmit: Samples | None, skip_samples: int = 0
) -> Generator[Block, None, None]:
    """Run the radio for `num_samples`, or to the end of a replay. The blocks count from the end of those skipped."""
    radio.start(None if transmit is None else np.atleast_2d(transmit))
    try:
        origin = max((block.end_index for block in _read(radio, skip_samples)), default=0)
        for block in _read(radio, num_samples):
            yield replace(block, first_index=block.first_index - origin)
    except BaseException:
        with suppress(RadioError):  # The first failure explains the rest.
            radio.stop()
        raise
    radio.stop()


def _read(radio: Radio, num_samples: int) -> Iterator[Block]:
    while num_samples > 0:
        try:
            block = radio.read(num_samples, timeout_s=_READ_TIMEOUT_S)
        except EndOfStreamError:
            return
        except TimeoutError as error:
            raise RadioError(f"{error}; check its cable and power, and run `testbed doctor`") from error
        num_samples -= block.num_samples
        yield block


def _note_gaps(gaps: list[Gap], start: int, block: Block, samples_lost: int) -> None:
    """Add what was lost before or in a block that is stored at `start`. Suspect blocks in a row make one span."""
    if samples_lost:
        gaps.append(Gap(start, start, samples_lost))
    if block.lost_before is None:
        continues = gaps and gaps[-1].samples_lost is None and gaps[-1].end == start
        gaps.append(Gap(gaps.pop().start if continues else start, start + block.num_samples, None))
