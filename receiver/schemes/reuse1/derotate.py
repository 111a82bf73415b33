"""One derotator for several towers, and the inter-carrier interference that it leaves. Towers lie on the last axis."""

from typing import Literal

import numpy as np

from receiver.linear import Reals

Derotator = Literal["none", "sd", "td", "md", "wmd", "search"]

_SEARCH_STEPS = 101


def derotation(method: Derotator, cfos: Reals, powers: Reals) -> Reals:
    """The offset to take out: the serving tower's, the arctangent's, the mean (22), the weighted mean (21) or the best.

    The paper has no formula for the arctangent derotator. This one, the angle of the offsets' mean phasor, behaves as
    it describes.
    """
    match method:
        case "none":
            return np.zeros(cfos.shape[:-1])
        case "sd":
            return cfos[..., 0]
        case "td":
            return np.angle(np.exp(2j * np.pi * cfos).sum(axis=-1)) / (2 * np.pi)
        case "md":
            return cfos.mean(axis=-1)
        case "wmd":
            return (powers * cfos).sum(axis=-1) / powers.sum(axis=-1)
        case "search":
            tried = np.linspace(cfos.min(axis=-1), cfos.max(axis=-1), _SEARCH_STEPS)
            return np.take_along_axis(tried, ici_power(cfos, powers, tried).argmin(axis=0)[None], axis=0)[0]


def ici_power(cfos: Reals, powers: Reals, derotated_by: Reals) -> Reals:
    """On a subcarrier in the middle of the band."""
    return (powers * (1 - np.sinc(cfos - derotated_by[..., None]) ** 2)).sum(axis=-1)
