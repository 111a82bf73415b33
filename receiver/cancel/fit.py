"""Choosing a model for a stretch of samples.

The model grows in stages: a linear filter, the image, then nonlinear terms one at a time. Each stage starts wide and
is narrowed, or dropped, for as long as that does not raise the error on held-out samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from captures.block import Samples
from receiver.cancel import drift, kernels
from receiver.cancel.drift import Drift, Weights
from receiver.cancel.model import HALF_STEP, Branch, Kind, Model, Prefilter, Signals, Term
from receiver.cancel.normal import NormalEquations, trust
from receiver.linear import Matrix, least_squares

_SPANS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256)
MARGIN = 2 * _SPANS[-1] + 32
"""Samples of the transmission that a fit needs on either side."""

_SAMPLES_PER_TAP = 16  # no branch is wider than this allows
_MAX_ORDER = 9  # of the polynomial in |x|
_MAX_NONLINEAR_TERMS = 4
_WORTHWHILE = 0.004  # share of the error that a further nonlinear term must promise


@dataclass(frozen=True)
class Fit:
    """A fitted model, the tracker's state at the first sample, and the mean Gram matrix of the taps."""

    model: Model
    drift: Drift
    gram: Matrix


def fit(signals: Signals, y: Samples, seen: Weights, richest: Kind = "nonlinear") -> Fit:
    """Fit `y`, shape (num_samples,), where `seen` is 1, with branches up to the kind `richest`."""
    search = _Search(signals, y, seen)
    channels = range(signals.tx_channels)
    search.solve([search.branch(Term("linear", channel), 32, 16) for channel in channels])
    search.solve([search.reaching_echoes(branch) for branch in search.model.branches])
    if richest != "linear":
        search.solve([*search.model.branches, *(search.branch(Term("image", channel), 8, 4) for channel in channels)])
    if richest == "nonlinear":
        for _ in range(_MAX_NONLINEAR_TERMS * signals.tx_channels):
            if not search.add_nonlinear_term():
                break
    search.solve([search.reaching_echoes(search.widened(branch)) for branch in search.model.branches])
    return Fit(search.model, search.drift, search.gram)


class _Search:
    """The best model so far, and its target: `y` with the drift that the model has shown taken out."""

    model: Model
    gram: Matrix

    def __init__(self, signals: Signals, y: Samples, seen: Weights) -> None:
        self.signals, self.y, self.seen = signals, y, seen
        self.target, self.weights = y, seen
        self.drift = Drift()
        self._widest = max(span for span in _SPANS if span <= y.size / (2 * _SAMPLES_PER_TAP))

    def branch(self, term: Term, behind: int, ahead: int) -> Branch:
        """A branch at least this wide, as far as the samples allow."""
        behind, ahead = (min([self._widest, *(s for s in _SPANS if s >= span)]) for span in (behind, ahead))
        return Branch(term, behind, ahead)

    def widened(self, branch: Branch) -> Branch:
        return self.branch(branch.term, branch.behind * 3 // 2 + 1, branch.ahead * 3 // 2 + 1)

    def reaching_echoes(self, branch: Branch) -> Branch:
        """Widen a linear branch to every lag at which the error still resembles the transmission."""
        if branch.term.kind != "linear":
            return branch
        widest = Branch(branch.term, self._widest, self._widest)
        match = abs(self.signals.correlated([widest], self.weights * self.error)) ** 2
        echoes = np.flatnonzero(match > 25 * np.median(match)) - self._widest
        if not echoes.size:
            return branch
        return self.branch(branch.term, max(branch.behind, 8 - echoes[0]), max(branch.ahead, 8 + echoes[-1]))

    def solve(self, branches: Sequence[Branch]) -> None:
        equations = NormalEquations(self.signals, branches, self.target, self.weights)
        self.model, constant, self.gram = equations.solve(_narrowed(equations, branches))
        si = self.model.predict(self.signals)
        # The tracker starts from the beginning of the stretch, and not from its mean.
        start = Drift(dc=self.drift.dc + constant)
        self.weights = trust(self.target - si - np.complex64(constant), self.seen)
        self.drift = drift.tune(self.y, si, self.weights, _at_first_sample(self.y, si, self.weights, start))
        self.target = drift.steadied(si, drift.track(self.y, si, self.seen, self.drift))
        self.error = self.target - si

    def add_nonlinear_term(self) -> bool:
        """Add the amplifier or receiver distortion that promises most; return whether any of it was kept."""
        options = []
        for branch, taps in self.model.filters(["linear"]):
            channel = branch.term.tx_channel
            options.append(self._propose(channel, (None, HALF_STEP), min(branch.behind, 16), min(branch.ahead, 8)))
            options.append(self._propose(channel, (Prefilter(taps.copy(), branch.behind),), 2, 2))
        promise, added = max(options, key=lambda option: option[0])
        if promise < _WORTHWHILE + 4 * sum(branch.num_taps for branch in added) / self.weights.sum():
            return False
        self.solve([*self.model.branches, *added])
        return any(branch.term is new.term for branch in self.model.branches for new in added)

    def _propose(
        self, channel: int, prefilters: Sequence[Prefilter | None], behind: int, ahead: int
    ) -> tuple[float, list[Branch]]:
        """Fit one curve and a filter behind each prefilter to the error, in turn; return the share explained."""
        x = self.signals.input(channel, prefilters[0])
        peak = float(np.sqrt((x * x).sum(axis=0).max()))
        if not peak:
            return 0.0, []
        curves = _uncorrelated_curves(x, peak)

        def branches(curve: Matrix) -> list[Branch]:
            terms = [Term("nonlinear", channel, p, curve.astype(np.complex64), peak) for p in prefilters]
            return [self.branch(term, max(behind, 2), max(ahead, 2)) for term in terms]

        basis = [branches(curve) for curve in curves]
        weighted_error = self.weights * self.error
        matches = np.array([self.signals.correlated(group, weighted_error) for group in basis])
        mix = np.linalg.svd(matches, full_matrices=False)[0][:, 0]
        root = np.sqrt(self.weights)
        trial = branches(mix @ curves)
        taps = NormalEquations(self.signals, trial, self.error, self.weights).solve(trial)[0].taps
        rows = np.array([root * Model(tuple(group), taps).predict(self.signals) for group in basis])
        mix = least_squares(rows, root * self.error)
        explained = np.linalg.norm(mix @ rows) ** 2 / (np.linalg.norm(root * self.error) ** 2 + drift.TINY_POWER)
        # The curves are orthonormal, so those that only fit noise show as small entries of the mix.
        noise = np.vdot(self.error, weighted_error).real / self.weights.sum() / (abs(rows) ** 2).sum(axis=1).clip(1e-30)
        mix *= np.clip(1 - 2 * noise / np.maximum(abs(mix) ** 2, 1e-30), 0, 1)
        if not mix.any():
            return 0.0, []
        return float(explained), branches(mix @ curves / np.linalg.norm(mix))


def _uncorrelated_curves(x: kernels.Planes, peak: float) -> Matrix:
    """Polynomials p of rising order, one a row, whose terms x * p are orthogonal to x and to each other."""
    power = (x * x).sum(axis=0, dtype=np.float64)
    t = 2 * np.sqrt(power) / peak - 1
    mass, edges = np.histogram(t, 256, (-1, 1 + 1e-6), weights=power)
    values = chebyshev.chebvander((edges[1:] + edges[:-1]) / 2, _MAX_ORDER)
    # A little mass at every amplitude keeps the curves tame where the samples are few.
    gram = values.T @ (values * (mass / mass.sum() + 1e-6)[:, None])
    orthonormal = np.linalg.inv(np.linalg.cholesky(gram))
    return orthonormal[1:] @ _chebyshev_coefficients()


def _chebyshev_coefficients() -> NDArray[np.float64]:
    """Row n holds the coefficients of T(n), constant first."""
    rows = np.eye(_MAX_ORDER + 1)
    for n in range(2, _MAX_ORDER + 1):
        rows[n] = 2 * np.roll(rows[n - 1], 1) - rows[n - 2]
    return rows


def _narrowed(equations: NormalEquations, branches: Sequence[Branch]) -> list[Branch]:
    """Shorten each filter from both ends, and drop whole branches, while the score does not rise."""
    kept = list(branches)
    best = equations.score(kept)
    for index in reversed(range(len(kept))):
        without = kept[:index] + kept[index + 1 :]
        for side in ("behind", "ahead"):
            misses = 0
            for span in reversed([span for span in _SPANS if span < getattr(kept[index], side)]):
                trial = [*without[:index], _with_span(kept[index], side, span), *without[index:]]
                if (score := equations.score(trial)) <= best:
                    kept, best, misses = trial, score, 0
                elif (misses := misses + 1) == 2:
                    break
        if kept[index].term.kind != "linear" and (score := equations.score(without)) <= best:
            kept, best = without, score
    return kept


def _with_span(branch: Branch, side: str, span: int) -> Branch:
    return Branch(branch.term, span, branch.ahead) if side == "behind" else Branch(branch.term, branch.behind, span)


def _at_first_sample(y: Samples, si: Samples, weights: Weights, start: Drift) -> Drift:
    """Run the tracker backwards, to learn the gain and the DC at the beginning."""
    y, si, weights = y[:4096][::-1].copy(), si[:4096][::-1].copy(), weights[:4096][::-1].copy()
    return drift.track(y, si, (weights > 0).astype(np.float32), drift.tune(y, si, weights, start)).drift
