"""The queues of blocks in a stand-in Pluto's memory, which lose samples as the real ones are documented to."""

import errno
import math
import time
from collections import deque

import numpy as np

from tests.drivers.pluto.air import Burst


class Dma:
    def __init__(self, unit, num_channels, block_samples, num_blocks, cyclic):
        self.unit, self.air = unit, unit.air
        self.num_channels, self.block_samples = num_channels, block_samples
        self.num_blocks, self.cyclic = num_blocks, cyclic
        self.flag = True  # Nothing was taking or giving samples before.


class Capture(Dma):
    """The daemon holds one block, the ADC fills the others, and when none is free new samples are dropped."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._signal = self.unit.signal or self.air.listen(self.unit)
        self._filled = deque()
        self._num_held = 0
        self._next_start = self._read_up_to = self.air.now()
        self._flag_is_due = self._is_stuck = False

    def catch_up(self):
        now = self.air.now()
        while len(self._filled) + self._num_held < self.num_blocks:
            if self._next_start + self.block_samples > now:
                return
            self._filled.append(self._next_start)
            self._next_start += self.block_samples
        self._next_start = now
        self.flag |= self.unit.flags == "prompt"

    @property
    def is_full(self):
        with self.air.lock:
            self.catch_up()
            return len(self._filled) + self._num_held == self.num_blocks

    def refill(self):
        time.sleep(self.unit.pauses_s.popleft() if self.unit.pauses_s else 0)
        with self.air.lock:
            self.catch_up()
            slip = self.unit.slips.popleft() if self.unit.slips and not self._filled else 0
            if not self._filled:
                self._next_start += slip
                self._filled.append(self._next_start)
                self._next_start += self.block_samples
            start, self._num_held = self._filled.popleft(), 1
            follows_gap, self._read_up_to = start != self._read_up_to, start + self.block_samples
            self.flag |= self._flag_is_due or (slip > 0 and self.unit.flags == "prompt")
            self._flag_is_due = follows_gap and self.unit.flags == "late"
            self._is_stuck |= self.unit.is_dead or (follows_gap and self.unit.stalls_after_overflow)
        if self._is_stuck:
            time.sleep(self.unit.timeout_s)
            raise OSError(errno.ETIMEDOUT, "no samples")
        self.air.wait_until(start + self.block_samples)
        samples = self._signal(start, start + self.block_samples)[: self.num_channels]
        return np.rint(np.ascontiguousarray(samples.T).view(np.float32) * 2048).astype("<i2").tobytes()

    def close(self):
        pass


class Playback(Dma):
    """A block goes out after the one before it, or, if that has run out, when it arrives."""

    _queued_until = -math.inf

    def catch_up(self):
        self.flag |= self.air.now() > self._queued_until and self.unit.flags != "never"

    def push(self, data):
        words = np.frombuffer(data, "<i2").reshape(-1, self.num_channels, 2)
        samples = ((words >> 4) / np.float32(2048)).view(np.complex64)[..., 0].T
        with self.air.lock:
            if self.unit.is_dead:
                raise OSError(errno.EIO, "the transfer failed")
            if self._queued_until == math.inf:
                raise OSError(errno.EBUSY, "a cyclic buffer takes one push")
            self.catch_up()
            start = max(self._queued_until, self.air.now())
            self._queued_until = math.inf if self.cyclic else start + len(words)
            self.air.radiate(self.unit.antenna, Burst(start, self._queued_until, samples))
            self.unit.pushed.append(words)
        if not self.cyclic:
            self.air.wait_until(self._queued_until - (self.num_blocks - 1) * self.block_samples)

    def close(self):
        for burst in self.unit.antenna.bursts:
            burst.stop = min(burst.stop, self.air.now())
