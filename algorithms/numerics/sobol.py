"""Scrambled Sobol points, which fill a unit cube more evenly than random ones.

They are those of `scipy.stats.qmc.Sobol`, whose import takes longer than most fits do.
"""

import numpy as np

from nextshot.algorithms.numerics.arrays import Array

_BITS = 30
# From the second dimension on: a primitive polynomial, and its first direction numbers, from Joe
# and Kuo's table as scipy has it.
_TABLE = """
3 1, 7 1 3, 11 1 3 1, 13 1 1 1, 19 1 1 3 3, 25 1 3 5 13, 37 1 1 5 5 17, 41 1 1 5 5 5,
47 1 1 7 11 19, 55 1 1 5 1 1, 59 1 1 1 3 11, 61 1 3 5 5 31, 67 1 3 3 9 7 49, 91 1 1 1 15 21 21,
97 1 3 1 13 27 49, 103 1 1 1 15 7 5, 109 1 3 1 15 13 25, 115 1 1 5 5 19 61,
131 1 3 7 11 23 15 103, 137 1 3 7 13 13 15 69, 143 1 1 3 13 7 35 63, 145 1 3 5 9 1 25 53,
157 1 3 1 13 9 35 107, 167 1 3 1 5 27 61 31, 171 1 1 5 11 19 41 61, 185 1 3 5 3 3 13 69,
191 1 1 7 13 1 19 1, 193 1 3 7 5 13 19 59, 203 1 1 3 9 25 29 41, 211 1 3 5 13 23 1 55,
213 1 3 7 3 13 59 17, 229 1 3 1 3 5 53 69, 239 1 1 5 5 23 33 13, 241 1 1 7 7 1 61 123,
247 1 1 7 9 13 61 49, 253 1 3 3 5 3 55 33
"""


def sobol_points(dimension: int, power: int) -> Array:
    """2**power of them, one to a row."""
    rows = _TABLE.split(",")
    if dimension > len(rows) + 1:
        from scipy.stats import qmc

        return np.asarray(qmc.Sobol(dimension, seed=0).random_base2(power))
    rng, places = np.random.default_rng(0), np.arange(_BITS)
    shift = rng.integers(2, size=(dimension, _BITS), dtype=np.uint32).dot(1 << places)
    mixers = np.tril(rng.integers(2, size=(dimension, _BITS, _BITS), dtype=np.uint32), -1)
    plain = np.array([[1] * _BITS, *map(_directions, rows[: dimension - 1])]) << places[::-1]
    digits = plain[:, None, :] >> places[::-1, None] & 1
    directions = (1 << places[::-1]) @ ((mixers + np.eye(_BITS, dtype=int)) @ digits % 2)
    points = shift[None]
    for bit in range(power):  # in the order of the Gray code
        points = np.vstack([points, points[::-1] ^ directions[:, bit]])
    return np.asarray(points / 2**_BITS)


def _directions(row: str) -> list[int]:
    polynomial, *numbers = map(int, row.split())
    degree = len(numbers)
    while len(numbers) < _BITS:
        following = numbers[-degree]
        for back in range(1, degree + 1):
            following ^= (polynomial >> (degree - back) & 1) * numbers[-back] << back
        numbers.append(following)
    return numbers
