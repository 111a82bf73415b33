"""The canceller's per-sample work.

Signals here are *planes*: float32 of shape (2, num_samples), I above Q, because filters vectorise best that way.
"""

import numpy as np
from numpy.typing import NDArray

from captures.block import Samples
from captures.compiled import kernel
from receiver.lanes import LANES, clip, imag, joined, load, power, real, spread, sqrt, store

Planes = NDArray[np.float32]

_CACHE_SAMPLES = 1024  # input and output of one pass fit in the first-level cache together
_CHORD = 0.3


@kernel
def split(samples: Samples) -> Planes:
    planes = np.empty((2, samples.size), np.float32)
    real, imag = planes[0], planes[1]
    for n in range(samples.size):
        real[n], imag[n] = samples[n].real, samples[n].imag
    return planes


@kernel
def join(planes: Planes) -> Samples:
    real, imag = planes[0], planes[1]
    pairs = np.empty(2 * real.size, np.float32)
    for n in range(real.size):
        pairs[2 * n], pairs[2 * n + 1] = real[n], imag[n]
    return pairs.view(np.complex64)


@kernel
def add_filtered(signal: Planes, first: int, taps: Samples, out: Planes, out_first: int, count: int) -> None:
    """out[out_first + n] += sum over k of taps[k] * signal[first + n + k], for n below `count`."""
    whole = taps.size - taps.size % 4
    for start in range(0, count, _CACHE_SAMPLES):
        size = min(_CACHE_SAMPLES, count - start)
        y_i, y_q = out[0, out_first + start :], out[1, out_first + start :]
        for k in range(0, whole, 4):  # four taps for each load and store of the output
            x_i, x_q = signal[0, first + start + k :], signal[1, first + start + k :]
            a, b, c, d = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
            for n in range(size):
                i0, i1, i2, i3 = x_i[n], x_i[n + 1], x_i[n + 2], x_i[n + 3]
                q0, q1, q2, q3 = x_q[n], x_q[n + 1], x_q[n + 2], x_q[n + 3]
                y_i[n] += (a.real * i0 + b.real * i1 + c.real * i2 + d.real * i3) - (
                    a.imag * q0 + b.imag * q1 + c.imag * q2 + d.imag * q3
                )
                y_q[n] += (a.real * q0 + b.real * q1 + c.real * q2 + d.real * q3) + (
                    a.imag * i0 + b.imag * i1 + c.imag * i2 + d.imag * i3
                )
        for k in range(whole, taps.size):
            x_i, x_q = signal[0, first + start + k :], signal[1, first + start + k :]
            a = taps[k]
            for n in range(size):
                i0, q0 = x_i[n], x_q[n]
                y_i[n] += a.real * i0 - a.imag * q0
                y_q[n] += a.real * q0 + a.imag * i0


@kernel
def correlate(signal: Planes, first: int, num_taps: int, error: Planes) -> Samples:
    """The adjoint of `add_filtered`: out[k] = sum over n of conj(signal[first + n + k]) * error[n]."""
    out = np.empty(num_taps, np.complex64)
    e_i, e_q = error[0], error[1]
    for k in range(num_taps):
        x_i, x_q = signal[0, first + k :], signal[1, first + k :]
        real = imag = np.float32(0)
        for n in range(e_i.size):
            real += x_i[n] * e_i[n] + x_q[n] * e_q[n]
            imag += x_i[n] * e_q[n] - x_q[n] * e_i[n]
        out[k] = complex(real, imag)
    return out


@kernel
def distort(signal: Planes, peak: float, curve: Samples) -> Planes:
    """x * p(t), where p has the coefficients `curve`, constant first, and t = 2 |x| / peak - 1.

    Past the peak nothing was fitted, and a polynomial runs wild. There p goes on along its last chord, as far as t = 2.
    """
    slope = 0j
    for k in range(curve.size):
        slope += curve[k] * (1 - (1 - _CHORD) ** k) / _CHORD
    out = np.empty_like(signal)
    x_i, x_q, y_i, y_q = signal[0], signal[1], out[0], out[1]
    for n in range(0, x_i.size, 2 * LANES):  # two vectors at a time, for each step of Horner's rule awaits the last
        m = min(n + LANES, x_i.size - 1)
        a, b = joined(load(x_i, n), load(x_q, n)), joined(load(x_i, m), load(x_q, m))
        reach_a, reach_b = sqrt(power(a)) * (2 / peak) - 1, sqrt(power(b)) * (2 / peak) - 1
        t_a, t_b = clip(reach_a, 1), clip(reach_b, 1)
        p_a = p_b = spread(0j)
        for k in range(curve.size - 1, -1, -1):
            p_a, p_b = p_a * t_a + curve[k], p_b * t_b + curve[k]
        for at, y in ((n, a * (p_a + clip(reach_a - t_a, 1) * slope)), (m, b * (p_b + clip(reach_b - t_b, 1) * slope))):
            store(y_i, at, real(y))
            store(y_q, at, imag(y))
    return out
