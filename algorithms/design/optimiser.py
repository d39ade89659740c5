"""The optimal design for any formula, by a few rounds of random search over the settings.

While a model's targets could be in several places, a design is worth the information that it
gives. After that it is worth the fall in their variance. While rival models are in doubt, what it
says about which is right is added. Now and then a design is one of the `checks` instead. With a
`cost`, all is per unit of cost, and travel is planned as a `route`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.segment import Segment
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.design import reserve, route, survey, utility
from nextshot.algorithms.design.checks import Checks
from nextshot.algorithms.design.choices import Choices, picked
from nextshot.algorithms.design.contender import Aim, Contender
from nextshot.algorithms.design.utility import Columns, Score
from nextshot.algorithms.models.knobs import PARENTS
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array

_MOST_CONTENDERS = 4
_SURVEY_CANDIDATES = 128


class Occasion(NamedTuple):
    choices: Choices
    parents: Array  # the recent settings, as shares
    weight: float  # of a coming row (see `Readings`)
    count: int  # type: ignore[assignment]
    turn: int  # the count, offset by the seed


class Optimiser:
    def __init__(self, config: StreamConfig, models: Sequence[Model], knobs: int) -> None:
        """`knobs` counts the settings that it chooses."""
        self._knobs, self._batch, self._has_cost = knobs, config.batch, config.cost is not None
        self._aims = [Aim(model, config.target) for model in models]
        self._checks, self._drifts = Checks(config), config.drifts
        self._candidates = 16 + 12 * knobs

    def choose(
        self, segment: Segment, now: Occasion, first: dict[str, float] | None
    ) -> list[dict[str, float]]:
        """A batch, which starts with `first` if there is one."""
        contenders, shares = self._contenders(segment, now.turn)
        first = first or self._first(segment, now, contenders, shares)
        return [first] if self._batch == 1 else self._fill_batch(first, contenders, shares, now)

    def spread(self, segment: Segment, now: Occasion) -> list[dict[str, float]]:
        """Good designs that differ, for a `Reserve`."""
        (contenders, shares), size = self._contenders(segment, now.turn), 4 * reserve.SIZE

        def worth(settings: Columns, size: int) -> Array:
            outlooks = [each.outlooks(settings, size, now.weight) for each in contenders]
            return _worth(contenders, shares, outlooks)

        score = self._per_cost(now.choices.over_the_sweep(worth), now)
        found, settings = now.choices.candidates(now.parents, size, now.turn)
        parents = found[:, np.argsort(-score(settings, size))[:PARENTS]].clip(0, 1)
        _, settings = now.choices.candidates(parents, size, now.turn + 1)
        return reserve.draw(settings, score(settings, size), np.random.default_rng(now.turn))

    def gap(self, segment: Segment, now: Occasion) -> dict[str, float] | None:
        """A design in a gap that the survey has still to fill, if there is one."""
        if not self._checks:
            return None
        size = _SURVEY_CANDIDATES
        # These depend on the seed alone, so that a range which is surveyed stays so.
        shares = np.random.default_rng(now.turn - now.count).random((len(now.parents), size))
        _, settings = now.choices.within_limits(shares, now.turn)
        gaps = survey.gaps(segment.leader)(settings, size)
        is_open = gaps > survey.widest_gap_allowed(segment.leader)
        if not is_open.any():
            return None
        worth = is_open * gaps / now.choices.cost(settings, now.weight)
        return picked(settings, worth.argmax())

    def is_suspicious(self, segment: Segment) -> bool:
        """Of the formula's shape."""
        aim = self._aims[segment.best]
        return bool(self._checks) and self._checks.tests(segment.leader, aim).are_suspicious

    def test(self, segment: Segment, now: Occasion) -> dict[str, float] | None:
        """A design that tests the shape, if any can."""
        if not self._checks:
            return None
        tests = self._checks.tests(segment.leader, self._aims[segment.best])
        if not (score := tests.drawn(now.weight, now.turn)):
            return None
        score = self._per_cost(now.choices.over_the_sweep(score), now)
        return self._search(score, now, 2 * self._candidates, 2)

    def look_back(self, segment: Segment, now: Occasion) -> dict[str, float]:
        """While there is no signal: where the one from before would show most clearly."""
        rival = segment.leader
        levels = rival.levels
        assert levels is not None
        leader = Contender(rival.engine, rival.gaussian(), self._aims[segment.best], now.count)

        def score(settings: Columns, size: int) -> Array:
            pairs = zip(leader.outlooks(settings, size, now.weight), levels, strict=True)
            return np.asarray(sum(np.square(each.mean - x) / each.variance for each, x in pairs))

        return self._search(self._per_cost(score, now), now, 2 * self._candidates, 2)

    def _first(
        self, segment: Segment, now: Occasion, contenders: list[Contender], shares: list[float]
    ) -> dict[str, float]:
        choices, _, weight, count, turn = now

        def stay(times: int) -> Score:
            def worth(settings: Columns, size: int) -> Array:
                outlooks = [each.outlooks(settings, size, weight * times) for each in contenders]
                return _worth(contenders, shares, outlooks)

            return choices.over_the_sweep(worth)

        aim = self._aims[segment.best]
        check = self._checks.due(segment.leader, contenders[0], aim, weight, count, turn)
        unsettled = count < PARENTS or any(each.exploring for each in contenders)
        far = unsettled or (check is not None and self._knobs > 1)  # from any parent
        size = self._candidates * (1 + far * min(self._knobs, 2))
        # Without drift no reading is ever forgotten, so each is worth a finer search.
        rounds = 1 + (far or not self._drifts) + (self._knobs - 1) // 2
        if check or not choices.travelling:
            score = choices.over_the_sweep(check) if check else stay(1)
            return self._search(self._per_cost(score, now), now, size, rounds)
        destination = self._search(route.rate(stay, choices, weight), now, size, rounds)
        return route.first_stop(destination, stay, choices, weight, turn)

    def _contenders(self, segment: Segment, turn: int) -> tuple[list[Contender], list[float]]:
        """The leader comes first."""

        def contender(index: int) -> Contender:
            rival = segment.rivals[index]
            return Contender(rival.engine, rival.gaussian(segment.gap), self._aims[index], turn)

        if len(self._aims) == 1:
            return [contender(0)], [1.0]
        chances = segment.probabilities()
        order = np.argsort(-chances, kind="stable")[:_MOST_CONTENDERS]
        others = [x for x in order if chances[x] > tuning.IN_DOUBT and x != segment.best]
        ranked = [segment.best, *others]
        shares = np.sqrt(chances[ranked])  # an underdog gets more than its due, to settle it
        return list(map(contender, ranked)), (shares / shares.sum()).tolist()

    def _search(self, score: Score, now: Occasion, size: int, rounds: int) -> dict[str, float]:
        best: dict[str, float] = {}
        best_worth, parents = -np.inf, now.parents
        for each in range(rounds):
            shares, settings = now.choices.candidates(parents, size, rounds * now.turn + each)
            worth = np.fmax(score(settings, size), -1.0)
            top = worth.argmax()
            if not each or worth[top] >= best_worth:
                best, best_worth = picked(settings, top), worth[top]
            if each + 1 < rounds:
                parents, size = shares[:, np.argsort(-worth)[:3]].clip(0, 1), self._candidates
        return best

    def _fill_batch(
        self,
        first: dict[str, float],
        contenders: list[Contender],
        shares: list[float],
        now: Occasion,
    ) -> list[dict[str, float]]:
        """Each further design is the best one, given that those before it will be measured."""
        batch, (choices, parents, weight, _, turn) = self._batch, now
        parents = np.hstack([choices.shares_of(first), parents])
        _, columns = choices.candidates(parents, 128 + 2 * batch, turn)
        distinct = np.unique(np.hstack(list(columns.values())), axis=0)
        distinct = np.vstack(
            [list(first.values()), distinct[(distinct != list(first.values())).any(axis=1)]]
        )
        settings = {name: distinct[:, [index]] for index, name in enumerate(columns)}
        outlooks = [each.outlooks(settings, len(distinct), weight) for each in contenders]
        uses, chosen = np.zeros(len(distinct)), [0]
        while len(chosen) < batch:
            uses[chosen[-1]] += 1
            for contender, channels in zip(contenders, outlooks, strict=True):
                for outlook in channels:
                    contender.targets = utility.as_if_measured(
                        outlook, chosen[-1], contender.targets
                    )
            later = choices.after(picked(settings, chosen[-1]))
            if not (allowed := later.allows(settings)).any():
                break
            worth = np.fmax(_worth(contenders, shares, outlooks) / later.cost(settings, weight), -1)
            allowed &= uses == uses[allowed].min()
            chosen.append(int(np.where(allowed, worth, -np.inf).argmax()))
        return [picked(settings, index) for index in chosen]

    def _per_cost(self, score: Score, now: Occasion) -> Score:
        """A check may go further than one measurement repays, or none would ever leave."""
        if not self._has_cost:
            return score
        repeats = tuning.CHECK_JOURNEY if now.choices.travelling else 1
        return lambda x, size: score(x, size) / now.choices.cost(x, now.weight, repeats)


def _worth(
    contenders: list[Contender], shares: list[float], outlooks: list[list[utility.Outlook]]
) -> Array:
    parts = []
    for contender, share, channels in zip(contenders, shares, outlooks, strict=True):
        for outlook in channels:
            part = utility.narrowing(outlook, contender.targets)
            if contender.exploring:
                # Narrowing still counts: of two designs that tell as much, it prefers the one that
                # leaves fewer modes.
                part += utility.information(outlook, contender.slices)
            parts.append(part if share == 1 else share * part)
    if len(contenders) > 1:
        parts += [
            tuning.DISCRIMINATION * utility.discrimination(each, np.array(shares))
            for each in zip(*outlooks, strict=True)
        ]
    return sum(parts[1:], parts[0])
