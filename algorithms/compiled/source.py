"""The parts of the C that depend on the config: its tables, and its formulas as functions."""

import ast
import itertools
import math
import re
import sys
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from nextshot.algorithms import tuning
from nextshot.algorithms.compiled.expressions import Body, comment, literal
from nextshot.algorithms.compiled.plan import Plan
from nextshot.algorithms.config import stem_of
from nextshot.algorithms.errors import ConfigError, under_key
from nextshot.algorithms.formula import Formula
from nextshot.algorithms.models.noise import MEAN
from nextshot.algorithms.numerics.arrays import Array
from nextshot.algorithms.readings.intake import accepted_range
from nextshot.algorithms.syntax import Shorthands
from nextshot.algorithms.validation import quote, suggest

RIVALS = 4  # that test the lock
_SYSTEM_HEADERS = {"features", "float", "limits", "math", "stddef", "stdint", "stdio", "stdlib"}
_SYSTEM_HEADERS |= {"string", "time"}


def c_name(stream: str) -> str:
    """The name of a stream's files, and the start of its names in C."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", stream)
    is_usable = name[:1].isalpha() and name.lower() not in _SYSTEM_HEADERS
    return name if is_usable else f"stream_{name}"


def lines_across(dimension: int) -> tuple[Array, Array]:
    """Points (rows) and positive weights with a standard normal's moments up to the fifth.

    Up to two dimensions this is a product of Gauss-Hermite rules. Beyond, it is Stroud's rule on
    the corners of a cube and the centres of its faces.
    """
    if dimension <= 2:
        places, weights = hermegauss(5 if dimension == 1 else 3)
        picks = np.array(list(itertools.product(range(len(places)), repeat=dimension)), dtype=int)
        return places[picks], (weights / weights.sum())[picks].prod(axis=1)
    faces = math.sqrt((dimension + 2) / 2) * np.vstack([np.eye(dimension), -np.eye(dimension)])
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dimension)))
    corners *= math.sqrt((dimension + 2) / (dimension - 2))
    shares = [4] * len(faces) + [(dimension - 2) ** 2 / len(corners)] * len(corners)
    return np.vstack([faces, corners]), np.array(shares) / (dimension + 2) ** 2


class Source:
    """`fields` fills the templates."""

    def __init__(self, plan: Plan, stream: str) -> None:
        self._plan = plan
        self._stream = stream
        self._config = plan.config
        self._targets = self._target_trees()

    def fields(self) -> dict[str, str]:
        plan = self._plan
        settings = len(self._config.settings)
        counts = {
            "settings": settings,
            "setting_slots": max(settings, 1),
            "channels": len(plan.channels),
            "unknowns": len(plan.priors),
            "targets": len(self._targets),
            "line_count": len(lines_across(len(plan.priors) - 1)[1]),
            "rivals": RIVALS,
        }
        functions = [self._predict(), self._noise_scale(), self._targets_of()]
        functions += [self._is_allowed(), self._cost_of()]
        return {
            **{key: str(count) for key, count in counts.items()},
            "stream": comment(self._stream),
            "name": c_name(self._stream),
            "NAME": c_name(self._stream).upper(),
            "real": "float" if plan.is_single else "double",
            "f": "f" if plan.is_single else "",
            "epsilon": "FLT_EPSILON" if plan.is_single else "DBL_EPSILON",
            "nudge": "0.03125f" if plan.is_single else "0.001",
            "largest": "1e30" if plan.is_single else "1e100",
            "layout": "\n".join(f" *     {comment(line)}" for line in self._layout()),
            "tables": "\n\n".join([self._unknowns(), *self._settings(), *self._constants()]),
            "functions": "\n\n".join(functions),
        }

    def _layout(self) -> Iterable[str]:
        for index, (name, setting) in enumerate(self._config.settings.items()):
            labels = ", ".join(f"{place} for {each}" for place, each in enumerate(setting.labels))
            note = labels or setting.unit
            yield f"settings[{index}] is {name}" + (f" ({note})" if note else "")
        reading = {
            "gaussian": "the reading",
            "binomial": f"the number of successes in {self._config.shots} shot(s)",
            "poisson": "the count",
        }[self._config.noise]
        for index, channel in enumerate(self._plan.channels):
            where = f" on the channel {channel}" if len(self._plan.channels) > 1 else ""
            yield f"value[{index}] is {reading}{where}"
        for index, (name, prior) in enumerate(self._plan.priors.items()):
            unit = f" ({prior.unit})" if prior.unit else ""
            yield f"mean[{index}] and sd[{index}] are of {name}{unit}"

    def _real(self, number: float) -> str:
        return literal(number, self._plan.is_single)

    def _reals(self, numbers: Iterable[float]) -> str:
        return "{" + ", ".join(map(self._real, numbers)) + "}"

    def _unknowns(self) -> str:
        rows = []
        for name, coordinate in self._plan.coordinates.items():
            prior = self._plan.priors[name]
            assert not isinstance(prior.drift, tuple)
            numbers = coordinate._asdict() | {"drift": prior.drift or 0.0}
            if prior.revert:
                numbers |= {"revert_mean": prior.revert.mean, "revert_time": prior.revert.time}
            with under_key(f"models.{self._plan.model.name}.parameters.{stem_of(name)}"):
                fields = {
                    key: str(int(each)) if isinstance(each, bool) else self._real(each)
                    for key, each in numbers.items()
                }
            rows.append(_record(name, fields))
        return _array("unknown_kind UNKNOWN[UNKNOWNS]", rows)

    def _settings(self) -> list[str]:
        rows = []
        listed: list[float] = []
        for name, setting in self._config.settings.items():
            knob = self._plan.rules.knobs.by_name[name]
            least_told, most_told = accepted_range(setting)
            is_rounded = setting.step and abs(knob.digits) < sys.float_info.max_10_exp
            numbers = sorted(set(setting.numbers))
            with under_key(f"settings.{name}"):
                fields = {
                    "is_logarithmic": str(int(setting.scale == "log")),
                    "low": literal(knob.low),
                    "high": literal(knob.high),
                    "step": literal(setting.step or 0.0),
                    "rounding": literal(10.0**knob.digits if is_rounded else 0.0),
                    "least_told": literal(least_told),
                    "most_told": literal(most_told),
                    "start": self._real(knob.start),
                    "span": self._real(knob.span),
                    "first_listed": str(len(listed)),
                    "number_of_listed": str(len(numbers)),
                }
            rows.append(_record(name, fields))
            listed += numbers
        fallback = ", ".join(map(literal, self._plan.fallback or [0.0]))
        return [
            _array("setting_kind SETTING[SETTING_SLOTS]", rows or ["{0}"]),
            _array("double LISTED[]", map(literal, listed or [0.0])),
            "/* A design that is allowed, for when no candidate is. */\n"
            f"static const double FALLBACK[SETTING_SLOTS] = {{{fallback}}};",
        ]

    def _constants(self) -> list[str]:
        plan = self._plan
        config = self._config
        root = ", ".join(map(self._reals, plan.start_root))
        points, weights = lines_across(len(plan.priors) - 1)
        lines = [
            f"{{{self._real(weight)}, {self._reals([0.0, *point])}}}"
            for point, weight in zip(points, weights, strict=True)
        ]
        junk_share = self._real(config.outliers or tuning.UNDECLARED_OUTLIERS)
        parts = [
            "/* The belief before the first reading. */\n"
            f"static const gaussian START = {{{self._reals(plan.start_mean)}, {{{root}}}}};",
            "/* Where the lines of an update lie, across their own direction. */\n"
            + _array("struct { real weight, across[UNKNOWNS]; } LINE[LINES]", lines),
            f"static const real CHECK_SHARE = {self._real(config.checks)}; /* Of the designs. */\n"
            f"static const real JUNK_SHARE = {junk_share}; /* Of the values. */\n"
            f"static const int IS_JUNK_EXPECTED = {int(bool(config.outliers))};",
        ]
        if config.shots:
            return [*parts, f"static const double SHOTS = {literal(config.shots)};"]
        spans = [self._reals(plan.spans[channel]) for channel in plan.channels]
        return [
            *parts,
            "/* The range of what the prior predicts on each channel. */\n"
            + _array("struct { real centre, half_width; } SPAN[CHANNELS]", spans),
        ]

    def _statements(
        self, key: str, tree: ast.expr, ending: str = "return {};", is_exact: bool = False
    ) -> list[str]:
        """They work out a formula, and put its value in `ending`. If `is_exact`, in double."""
        is_single = self._plan.is_single and not is_exact
        sources = {name: f"settings[{i}]" for i, name in enumerate(self._config.settings)}
        sources |= {name: f"unknowns[{i}]" for i, name in enumerate(self._plan.priors)}
        sources[MEAN] = "mean"
        with under_key(key):
            for name, fixed in self._plan.model.space.fixed.items():
                sources[name] = literal(fixed, is_single)
            if key == "cost":
                sources.setdefault("shots", literal(self._config.shots or 1, is_single))
            if any(isinstance(getattr(node, "value", 0), complex) for node in ast.walk(tree)):
                raise ConfigError("the compiled filter has no complex numbers; write out the parts")
            body = Body(sources, is_single)
            value = body.add(tree)
        return [f"/* {comment(ast.unparse(tree))} */", *body.statements, ending.format(value)]

    def _by_channel(self, key: str, trees: list[ast.expr], ending: str) -> list[str]:
        lines = []
        for index, tree in enumerate(trees[:-1]):
            lines += _block(f"if (channel == {index}) ", self._statements(key, tree, ending))
        last = self._statements(key, trees[-1], ending)
        return lines + (_block("", last) if lines else last)

    def _predict(self) -> str:
        model = self._plan.model
        trees = [model.formulas[channel].tree for channel in self._plan.channels]
        return _function(
            "The mean of a reading, or for binomial noise the chance of a success.",
            "real predict(int channel, const real *settings, const real *unknowns)",
            self._by_channel(f"models.{model.name}.formula", trees, "return {};"),
        )

    def _noise_scale(self) -> str:
        model = self._plan.model
        trees: list[ast.expr]
        if model.noise:
            by_name = dict(zip(model.channels, model.noise.formulas, strict=True))
            trees = [by_name[channel].tree for channel in self._plan.channels]
        elif model.sigma_name:
            trees = [ast.Name(model.sigma_name, ast.Load())]
        else:
            trees = [ast.Constant(self._config.stated("") or 1.0)]
        ending = "return fabsf({});" if self._plan.is_single else "return fabs({});"
        return _function(
            "The sigma or the shots of a reading.",
            "real noise_scale(int channel, const real *settings, const real *unknowns, real mean, "
            "real given)",
            ["if (given > 0) return given;", *self._by_channel("sigma", trees, ending)],
        )

    def _target_trees(self) -> list[ast.expr]:
        known: dict[str, ast.expr] = {x: ast.Name(x, ast.Load()) for x in self._plan.priors}
        known |= {name: formula.tree for name, formula in self._plan.model.derived.items()}
        for name in self._config.target:
            if name not in known:
                raise ConfigError(f"target: there is no {quote(name)}; {suggest(name, known)}")
        return [known[name] for name in self._config.target or self._plan.priors]

    def _targets_of(self) -> str:
        lines = []
        for index, tree in enumerate(self._targets):
            lines += _block("", self._statements("target", tree, f"targets[{index}] = {{}};"))
        return _function(
            "What designs are to pin down.",
            "void targets_of(const real *unknowns, real *targets)",
            lines,
        )

    def _is_allowed(self) -> str:
        lines = []
        for limit in self._plan.rules.limits:
            ending = "if (!(({}) > 0)) return 0;"
            _, *code = self._statements("allowed", limit.condition.tree, ending, is_exact=True)
            lines += _block("", [f"/* {comment(limit.text)} */", *code])
        return _function(
            "Whether a design meets the limits. Sides that differ by rounding alone are equal.",
            "int is_allowed(const double *settings)",
            [*lines, "return 1;"],
        )

    def _cost_of(self) -> str:
        config = self._config
        known = [*config.settings, "shots"]
        formula = Formula(config.cost or "1", known, Shorthands(labels=config.labels))
        return _function(
            "What a measurement costs.",
            "real cost_of(const real *settings)",
            self._statements("cost", formula.tree),
        )


def _record(name: str, fields: Mapping[str, str]) -> str:
    assignments = "".join(f"        .{key} = {value},\n" for key, value in fields.items())
    return f"{{ /* {comment(name)} */\n{assignments}    }}"


def _array(declaration: str, rows: Iterable[str]) -> str:
    return f"static const {declaration} = {{\n" + "".join(f"    {row},\n" for row in rows) + "};"


def _block(opening: str, lines: Iterable[str]) -> list[str]:
    return [opening + "{", *(f"    {line}" for line in lines), "}"]


def _function(summary: str, signature: str, lines: list[str]) -> str:
    # A formula need not use every argument, and compilers warn of one that is never mentioned.
    code = " ".join(line for line in lines if not line.lstrip().startswith("/*"))
    arguments = re.findall(r"(\w+)[,)]", signature)
    unused = [f"(void){each};" for each in arguments if not re.search(rf"\b{each}\b", code)]
    body = _block("", [*unused, *lines])
    return "\n".join([f"/* {summary} */", f"static inline {signature}", *body])
