"""The self-interference model: a sum of branches, each a static function of the transmission and then a filter."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from captures.block import Samples
from receiver.cancel import kernels
from receiver.cancel.kernels import Planes

Kind = Literal["linear", "image", "nonlinear"]
KINDS: tuple[Kind, ...] = ("linear", "image", "nonlinear")


@dataclass(frozen=True, eq=False)
class Prefilter:
    """What lies ahead of a nonlinearity: out[n] = sum over k of taps[k] * v[n - behind + k].

    v = x + image * conj(x) + offset is the transmission with the modulator's imbalance and leakage.
    """

    taps: Samples
    behind: int
    image: complex = 0j
    offset: complex = 0j

    def then(self, other: "Prefilter | None") -> "Prefilter":
        """This, followed by the taps of another."""
        return (
            replace(self, taps=np.convolve(self.taps, other.taps), behind=self.behind + other.behind) if other else self
        )


# An amplifier distorts the waveform between its samples too. One branch on the samples and one half-way between them,
# each with its own filter, equal a nonlinearity at twice the rate with any decimation filter behind it.
HALF_STEP = Prefilter((np.sinc(np.arange(20) - 9.5) * np.kaiser(20, 4.0)).astype(np.complex64), behind=9)


@dataclass(frozen=True, eq=False)
class Term:
    """A function of one transmit channel x: x, conj(x), or x * p(|x|) with p as in `kernels.distort`."""

    kind: Kind
    tx_channel: int
    prefilter: Prefilter | None = None
    curve: Samples | None = None
    peak: float = 1.0


@dataclass(frozen=True)
class Branch:
    """A term and the span of its filter, from `behind` samples ago to `ahead` samples on, around the delay."""

    term: Term
    behind: int
    ahead: int

    @property
    def num_taps(self) -> int:
        return self.behind + 1 + self.ahead

    @property
    def reach(self) -> int:
        """How far to either side the branch reads the transmission, at most."""
        return max(self.behind, self.ahead) + (self.term.prefilter.taps.size if self.term.prefilter else 0)


class Signals:
    """The terms of a stretch of the aligned transmission, each computed when first asked for.

    Args:
        transmission: Shape (tx_channels, margin + num_samples + margin).
    """

    def __init__(self, transmission: Samples, margin: int) -> None:
        self.transmission, self.margin = transmission, margin
        self.tx_channels, self.num_samples = transmission.shape[0], transmission.shape[1] - 2 * margin
        self._inputs: dict[tuple[int, Prefilter | None], Planes] = {
            (channel, None): kernels.split(np.ascontiguousarray(row)) for channel, row in enumerate(transmission)
        }
        self._terms: dict[Term, Planes] = {}

    def input(self, tx_channel: int, prefilter: Prefilter | None) -> Planes:
        if prefilter and (tx_channel, prefilter) not in self._inputs:
            x = self._inputs[tx_channel, None]
            if prefilter.image or prefilter.offset:
                x = kernels.mirror(x, 1.0, prefilter.image, prefilter.offset)
            out = self._inputs[tx_channel, prefilter] = np.zeros(x.shape, np.float32)
            kernels.add_filtered(x, 0, prefilter.taps, out, prefilter.behind, x.shape[1] - prefilter.taps.size + 1)
        return self._inputs[tx_channel, prefilter]

    def of(self, term: Term) -> Planes:
        if term not in self._terms:
            x = self.input(term.tx_channel, term.prefilter)
            if term.kind == "image":
                x = kernels.mirror(x, 0.0, 1 + 0j, 0j)
            self._terms[term] = x if term.curve is None else kernels.distort(x, term.peak, term.curve)
        return self._terms[term]

    def filtered(self, filters: Iterable[tuple[Branch, Samples]]) -> Samples:
        """The sum of the branches, each through its taps."""
        out = np.zeros((2, self.num_samples), np.float32)
        for branch, taps in filters:
            kernels.add_filtered(self.of(branch.term), self.margin - branch.behind, taps, out, 0, self.num_samples)
        return kernels.join(out)

    def correlated(self, branches: Sequence[Branch], error: Samples) -> Samples:
        """The inner product of `error` with the signal at every tap of the branches."""
        planes = kernels.split(error)
        return np.concatenate(
            [kernels.correlate(self.of(b.term), self.margin - b.behind, b.num_taps, planes) for b in branches]
        )


@dataclass(frozen=True, eq=False)
class Model:
    """Branches and their taps, one branch after another, each from its oldest sample to its newest."""

    branches: tuple[Branch, ...]
    taps: Samples

    @property
    def reach(self) -> int:
        return max(branch.reach for branch in self.branches)

    def filters(self, kinds: Sequence[Kind] = KINDS) -> Iterator[tuple[Branch, Samples]]:
        first = 0
        for branch in self.branches:
            if branch.term.kind in kinds:
                yield branch, self.taps[first : first + branch.num_taps]
            first += branch.num_taps

    def predict(self, signals: Signals, kinds: Sequence[Kind] = KINDS) -> Samples:
        """The self-interference, or the part of it that the branches of some kinds give."""
        return signals.filtered(self.filters(kinds))
