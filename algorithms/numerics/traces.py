"""Operations along the last axis, which holds the evenly spaced points of a trace."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def convolve(first: Any, second: Any) -> Any:
    """Σ first[i - j] second[j], for as many points as the longer has. Both are 0 before them."""
    from scipy import fft  # few models need it

    first, second = np.atleast_1d(first, second)
    lengths = first.shape[-1], second.shape[-1]
    size, real = (
        fft.next_fast_len(sum(lengths) - 1, True),
        np.isrealobj(first.flat[0] * second.flat[0]),
    )
    if real:
        return fft.irfft(fft.rfft(first, size) * fft.rfft(second, size), size)[..., : max(lengths)]
    return fft.ifft(fft.fft(first, size) * fft.fft(second, size))[..., : max(lengths)]


def shift(trace: Any, points: Any) -> Any:
    """Later by so many points, with straight lines between them and 0 beyond the ends."""
    trace = np.atleast_1d(trace)
    length, points = trace.shape[-1], np.asarray(points)
    if points.shape[-1:] > (1,):
        raise ValueError("a trace is shifted by one number, not by one for each point")
    whole = np.floor(np.clip(np.nan_to_num(points), -length - 1, length + 1))
    padded = np.pad(np.atleast_2d(trace), [(0, 0), (length + 2, length + 2)])
    windows = sliding_window_view(padded, length + 1, axis=1)
    spans = windows[np.arange(len(padded)), length + 1 - whole.ravel().astype(np.intp)]
    return spans[:, 1:] + (points - whole) * (spans[:, :-1] - spans[:, 1:])
