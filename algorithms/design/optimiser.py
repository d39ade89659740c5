"""The optimal design for any formula, by a few rounds of random search over the settings.

While a model's targets could be in several places, a design is worth the information that it
gives. After that it is worth the fall in their variance. While rival models are in doubt, what it
says about which is right is added. Now and then a design is one of the `checks` instead. With a
`cost`, all is per unit of cost.
"""

from collections.abc import Sequence

import numpy as np

from nextshot.algorithms import tuning
from nextshot.algorithms.belief.blackout import Blackout
from nextshot.algorithms.belief.regime import Regime
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.design import utility
from nextshot.algorithms.design.checks import Checks
from nextshot.algorithms.design.contender import Aim, Contender
from nextshot.algorithms.design.cost import Cost
from nextshot.algorithms.design.knobs import PARENTS, Knobs
from nextshot.algorithms.design.probes import Probes
from nextshot.algorithms.design.utility import Columns, Score
from nextshot.algorithms.models.model import Model
from nextshot.algorithms.numerics.arrays import Array

_MOST_CONTENDERS = 4


class Optimiser:
    def __init__(
        self,
        config: StreamConfig,
        models: Sequence[Model],
        knobs: Knobs,
        cost: Cost | None,
    ) -> None:
        self._knobs, self._cost, self._batch = knobs, cost, config.batch
        self._aims = [Aim(model, config.target) for model in models]
        self._checks, self._drifts = Checks(config), config.drifts
        self._candidates = 16 + 12 * len(knobs)

    def choose(
        self, regime: Regime, parents: Array, weight: float, count: int, seed: int
    ) -> list[dict[str, float]]:
        """`parents` are the recent settings, and `weight` that of a coming row (see `Readings`)."""
        turn = _turn(count, seed)
        contenders, shares = self._contenders(regime, turn)

        def worth(settings: Columns, size: int) -> Array:
            outlooks = [each.outlooks(settings, size, weight) for each in contenders]
            return _worth(contenders, shares, outlooks)

        aim = self._aims[regime.rivals.best]
        score = self._checks.due(regime, contenders[0], aim, weight, count, turn) or worth
        unsettled = count < PARENTS or any(each.exploring for each in contenders)
        far = unsettled or (score is not worth and len(self._knobs) > 1)  # from any parent
        size = self._candidates * (1 + far * min(len(self._knobs), 2))
        # Without drift no reading is ever forgotten, so each is worth a finer search.
        rounds = 1 + (far or not self._drifts) + (len(self._knobs) - 1) // 2
        first = self._search(score, parents, size, rounds, turn, weight)
        if self._batch == 1:
            return [first]
        return self._fill_batch(first, contenders, shares, parents, weight, turn)

    def test(
        self, regime: Regime, parents: Array, weight: float, count: int, seed: int
    ) -> dict[str, float] | None:
        """The design that would tell most of a term that could matter and is still untested."""
        turn, aim = _turn(count, seed), self._aims[regime.rivals.best]
        leader = Contender(regime.rivals.leader, regime.gaussian(regime.history.gap), aim, turn)
        if not (self._checks and (probes := Probes(regime, aim, leader, weight))):
            return None
        size = 6 * self._candidates
        settings = self._knobs.columns(self._knobs.candidates(parents, size, turn))
        untested = probes.untested(settings, size)
        # Any that is good, and not the best each time: there, a large term may pass for none.
        good = np.flatnonzero(untested > max(tuning.TESTED, untested.max() / 4))
        if not len(good):
            return None
        worth = self._per_cost(np.random.default_rng(turn).random(size), settings, weight)
        return _picked(settings, good[worth[good].argmax()])

    def look_back(
        self, regime: Regime, blackout: Blackout, parents: Array, weight: float, turn: int
    ) -> dict[str, float]:
        """Where the signal from before a blackout would show most clearly."""
        aim, levels = self._aims[regime.rivals.best], blackout.flat.levels
        leader = Contender(regime.rivals.leader, regime.gaussian(blackout.idle), aim, turn)

        def score(settings: Columns, size: int) -> Array:
            pairs = zip(leader.outlooks(settings, size, weight), levels, strict=True)
            return np.asarray(sum(np.square(each.mean - x) / each.variance for each, x in pairs))

        return self._search(score, parents, 2 * self._candidates, 2, turn, weight)

    def _contenders(self, regime: Regime, turn: int) -> tuple[list[Contender], list[float]]:
        """The leader comes first."""
        rivals, gap = regime.rivals, regime.history.gap
        leader = Contender(rivals.leader, regime.gaussian(gap), self._aims[rivals.best], turn)
        if len(self._aims) == 1 or regime.guide:
            return [leader], [1.0]
        chances = rivals.probabilities()
        ranked = [
            i
            for i in np.argsort(-chances, kind="stable")[:_MOST_CONTENDERS]
            if chances[i] > tuning.IN_DOUBT
        ]
        shares = np.sqrt(chances[ranked])  # an underdog gets more than its due, to settle it
        contenders = [leader]
        for index in ranked[1:]:
            engine = rivals.engines[index]
            belief = engine.gaussian and engine.model.drift.diffuse(engine.gaussian, gap)
            contenders.append(Contender(engine, belief, self._aims[index], turn))
        return contenders, (shares / shares.sum()).tolist()

    def _search(
        self, score: Score, parents: Array, size: int, rounds: int, turn: int, weight: float
    ) -> dict[str, float]:
        best: dict[str, float] = {}
        best_worth = -np.inf
        for each in range(rounds):
            shares = self._knobs.candidates(parents, size, rounds * turn + each)
            settings = self._knobs.columns(shares)
            worth = self._per_cost(score(settings, size), settings, weight)
            top = worth.argmax()
            if not each or worth[top] >= best_worth:
                best, best_worth = _picked(settings, top), worth[top]
            if each + 1 < rounds:
                parents, size = shares[:, np.argsort(-worth)[:3]].clip(0, 1), self._candidates
        return best

    def _fill_batch(
        self,
        first: dict[str, float],
        contenders: list[Contender],
        shares: list[float],
        parents: Array,
        weight: float,
        turn: int,
    ) -> list[dict[str, float]]:
        """Each further design is the best one, given that those before it will be measured."""
        batch = self._batch
        parents = np.column_stack([self._knobs.shares(list(first.values())), parents])
        columns = self._knobs.columns(self._knobs.candidates(parents, 128 + 2 * batch, turn))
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
            worth = self._per_cost(_worth(contenders, shares, outlooks), settings, weight)
            chosen.append(int(np.where(uses > uses.min(), -np.inf, worth).argmax()))
        return [_picked(settings, index) for index in chosen]

    def _per_cost(self, worth: Array, settings: Columns, weight: float) -> Array:
        if self._cost:
            worth = worth / self._cost.of_candidates(settings, weight)
        return np.fmax(worth, -1.0)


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


def _turn(count: int, seed: int) -> int:
    return count + seed % 1_000_003


def _picked(settings: Columns, index: int | np.intp) -> dict[str, float]:
    return {name: column.item(index) for name, column in settings.items()}
