"""When did one unknown jump? A forward search for steps, over every bin at once.

A step at a bin is one more column, the unknown's slope from there on. With the rest of an account
integrated out of those columns, the step that gains the most is taken, then the next. Each is then
placed again, given all the others.
"""

import math
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.audit.problem import Additions, Problem

_MOST = 48
_FAINTEST = 3.0  # nats, for a step to be looked at
_ANY_SIZE = 1.5  # nats: the price of a prior that fits the size; paid once, as jumps are alike


class Steps(NamedTuple):
    bins: tuple[int, ...]
    sizes: tuple[float, ...]  # in z
    log_prior: float  # of so many, anywhere near there


def find(problem: Problem, added: Additions, index: int, first: int, scale: float) -> Steps | None:
    """In this coordinate, from the bin `first` on. `scale` is the variance of the noise."""
    ticks = np.diff(problem.bins.clocks[:, 1], prepend=np.inf)
    places = np.flatnonzero((ticks > 0) & (np.arange(len(ticks)) >= first))
    if not len(places):
        return None
    gram = problem.stepped(added, index, places) / scale
    readings = ticks[places].sum() + tuning.QUIET_START
    log_chances = np.log(ticks[places] / readings)

    def best_beside(taken: dict[int, float]) -> tuple[int, float, float, float]:
        """Its place, its size, its gain, and the log of its prior mass."""
        rows, own = list(taken), gram.diagonal()[:-1]
        inner = gram[np.ix_(rows, rows)] + np.diag([size**-2.0 for size in taken.values()])
        through = np.linalg.solve(inner, gram[rows])
        information = own - (gram[rows] * through).sum(axis=0)[:-1]
        scores = (gram[-1] - gram[rows, -1].dot(through))[:-1]
        squares = np.where(information > 1e-9 * own, scores**2 / information, 0.0)
        squares[rows] = 0.0
        gains = (np.fmax(squares, 1) - 1 - np.log(np.fmax(squares, 1))) / 2
        best = int((gains + log_chances).argmax())
        near = slice(max(best - 8, 0), best + 9)
        mass = np.logaddexp.reduce((gains + log_chances)[near]) - gains[best]
        return best, scores[best] / information[best], gains[best], mass

    taken: dict[int, float] = {}
    totals = [math.log(tuning.FIRST_JUMP)]
    while len(taken) < _MOST and (found := best_beside(taken))[2] > _FAINTEST:
        totals.append(totals[-1] + found[2] + found[3] + math.log(len(taken) or 1))
        taken[found[0]] = found[1]
    if not taken:
        return None
    taken, masses = dict(list(taken.items())[: 1 + int(np.argmax(totals[1:]))]), 0.0
    for place in list(taken):
        del taken[place]
        best, size, gain, mass = best_beside(taken)
        if gain > _FAINTEST:
            taken[best], masses = size, masses + mass
    if not taken:
        return None
    log_prior = math.log(tuning.FIRST_JUMP) + math.lgamma(len(taken)) + masses - _ANY_SIZE
    return Steps(tuple(places[list(taken)].tolist()), tuple(taken.values()), log_prior)
