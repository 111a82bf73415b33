"""Decoding one frame of a capture, whose place is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from receiver.semiblind import stages, survey
from receiver.semiblind.stages import Estimate, Frames, Round

MIN_CFO = 0.2
"""Subcarriers. Under this the two pilots are too alike: at 20 dB, ISB loses no frame at 0.3 and a quarter at 0.1."""

_MIN_CONTRAST = 10  # noise alone reaches it in about one frame of a million
_READABLE = 0.2  # error power; decisions on noise leave over 0.35
_CLEAR_OF_DC = 0.5  # subcarriers; what is left of the own pilot is a tone at 0


@dataclass(frozen=True)
class Decoded:
    """
    Attributes:
        blind: Whether it began with the paper's first stage, and not with a fit to the own transmission.
    """

    frames: Frames
    estimate: Estimate
    blind: bool
    error_power: float

    @property
    def readable(self) -> bool:
        return self.error_power < _READABLE


def decode(frames: Frames, next_round: Round, rounds: int) -> Decoded | None:
    """Decode a batch of one frame; None if the far end sent none.

    The paper's first stage comes first. Where it cannot work or has failed, the own transmission stands in for it.
    """
    tone = survey.find_tone(frames)
    if tone.contrast < _MIN_CONTRAST:
        return None

    def attempt(first_stage: Callable[[Frames], Estimate]) -> Decoded:
        *_, estimate = stages.iterate(frames, first_stage(frames), next_round, rounds)
        error_power = float(np.mean(abs(estimate.symbols - estimate.decisions) ** 2))
        return Decoded(frames, estimate, first_stage is stages.first_stage, error_power)

    tries = [attempt(stages.first_stage)] if abs(tone.cfo) >= MIN_CFO and frames.own.any() else []
    if not (tries and tries[0].readable):
        tries.append(attempt(stages.first_stage_from_own))
    best = min(tries, key=lambda decoded: decoded.error_power)
    if abs(tone.cfo) > _CLEAR_OF_DC:
        return best
    is_far_end = best.readable and not survey.is_own_echo(best.estimate.far_samples(frames.layout), frames.own)
    return best if is_far_end else None
