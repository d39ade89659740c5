import tomllib
from types import SimpleNamespace

import pytest

from nextshot.algorithms import ConfigError, Estimator
from nextshot.algorithms.chain import with_taken
from nextshot.daemon.config import Config, load_config
from support.manual import ROOT
from support.services import command, slope

TEMPLATE = """
[templates.line]
noise = "gaussian"
sigma = 0.1
stop.measurements = 5
settings.x = { min = 0.0, max = 1.0, unit = "V" }
models.m.formula = "a*x"
models.m.parameters.a = { uniform = [0.0, 5.0], drift = 0.1, unit = "A" }
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "lab.toml").write_text(text)
        config = load_config(tmp_path / "lab.toml", {})
        for name in config.streams:
            config.estimator(name)
        return config

    return loaded


def test_a_streams_own_keys_win_table_by_table(load):
    own = '[streams.q]\ntemplate = "line"\nsigma = 0.3\nsettings.x.max = 2.0\n'
    stream = load(TEMPLATE + own + '[streams.r]\ntemplate = "line"').streams
    assert (stream["q"].sigma, stream["q"].settings["x"].bounds) == (0.3, (0, 2))
    assert stream["q"].settings["x"].unit == "V"
    assert (stream["r"].sigma, stream["r"].settings["x"].bounds) == (0.1, (0, 1))


@pytest.mark.parametrize(
    ("own", "expected"),
    [
        ("{ normal = [1.0, 2.0] }", {"normal": (1, 2), "drift": 0.1, "unit": "A"}),
        ("{ fixed = 3.0 }", {"fixed": 3, "unit": "A"}),
        ("{ drift = 0.5 }", {"uniform": (0, 5), "drift": 0.5, "unit": "A"}),
        ('{ from = "r.a" }', {"drift": 0.1, "unit": "A"}),
    ],
)
def test_another_kind_of_prior_displaces_the_templates(load, own, expected):
    streams = '[streams.r]\ntemplate = "line"\n[streams.q]\ntemplate = "line"\n'
    config = load(f"{TEMPLATE}{streams}models.m.parameters.a = {own}")
    prior = config.streams["q"].models["m"].parameters["a"]
    assert prior.model_dump(exclude_defaults=True) == expected


def test_listed_values_displace_a_range_and_a_template_may_have_a_template(load):
    more = '[templates.coarse]\ntemplate = "line"\nsettings.x.values = [0.0, 1.0]\n'
    stream = load(TEMPLATE + more + '[streams.q]\ntemplate = "coarse"').streams["q"]
    assert stream.settings["x"].model_dump(exclude_defaults=True) == {"values": [0, 1], "unit": "V"}


def test_a_list_makes_a_stream_for_each_item_and_one_of_them_may_differ(load):
    streams = """
    [each]
    n = [0, 1]
    [streams.q1_fine]
    sigma = 0.01
    [streams."q{n}_coarse"]
    template = "line"
    [streams."q{n}_fine"]
    template = "line"
    sigma = 0.05
    models.m.parameters.a.from = "q{n}_coarse.a"
    """
    found = load(TEMPLATE + streams).streams
    assert {name: each.sigma for name, each in found.items()} == {
        "q0_coarse": 0.1,
        "q1_coarse": 0.1,
        "q0_fine": 0.05,
        "q1_fine": 0.01,
    }
    assert found["q1_fine"].models["m"].parameters["a"].origin == "q1_coarse.a"
    assert Config.model_validate(tomllib.loads(TEMPLATE + streams)).streams == found


def taking(name, origin, keys="stop.measurements = 5"):
    return slope(name, keys, f'{{ from = "{origin}" }}')


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEMPLATE + '[streams.q]\ntemplate = "lin"', "streams.q.template: .* did you mean 'line'"),
        ('[templates.a]\ntemplate = "a"\n' + slope("q"), "templates.a.template: a cycle, a -> a"),
        ("templates = 3\n" + slope("q"), "templates: should be a table"),
        ('[streams."{q}_a"]\nnoise = "poisson"', "needs a list, such as each.q"),
        ('each.q = "q0"\n' + slope("q"), "each.q: give a list"),
        ('each.q = [1, "1"]\n' + slope("q"), "listed twice"),
        (
            TEMPLATE + 'sigmas = 1\n[streams.q]\ntemplate = "line"',
            r"streams.q: unknown key 'sigmas'.*\(made from templates.line\)",
        ),
        (taking("q", "q.a"), "cycle, q -> q"),
        (taking("q", "r.a") + taking("r", "s.a") + taking("s", "q.a"), "cycle, . -> . -> . -> .;"),
        (taking("q", "nobody.a"), r"parameters.a.from: there is no stream 'nobody'"),
        (
            slope("r", "stop.measurements = 5", '{ normal = [0, 1], unit = "Hz" }')
            + slope("q", prior='{ from = "r.a", unit = "MHz" }'),
            "r.a is in 'Hz' and this in 'MHz'",
        ),
        ("each.i = [1, 11]\neach.j = [1, 11]\n" + slope('"c{i}{j}"'), "makes 'c111' twice"),
        ("[streams.{q}_a]", "put a name with braces in quotes"),
        (taking("q", "r"), "write STREAM.QUANTITY"),
        (taking("q", "r.a") + slope("r"), "'r' would never finish"),
        (taking("q", "r.b") + slope("r", "stop.measurements = 5"), "has no unknown 'b'"),
        (slope("q", prior="{ normal = [0, 1], widen = 2 }"), "widen is for a prior that is taken"),
        (slope("q", prior='{ normal = [0, 1], from = "r.a" }'), "exactly one of"),
    ],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(ConfigError, match=message):
        load(text)


def test_until_it_is_taken_a_prior_is_that_of_the_quantity_named(load):
    giver = slope("r", "stop.measurements = 5", "{ normal = [3, 0.5] }") + 'derived.b = "2*a"\n'
    config = load(giver + taking("q", "r.a") + slope("s", prior='{ from = "r.b", widen = 3.0 }'))
    assert config.stream("q").models["m"].parameters["a"].normal == (3, 0.5)
    assert config.stream("s").models["m"].parameters["a"].normal == pytest.approx((6, 1), rel=0.02)
    taken = with_taken(config.stream("s"), {"r.b": (7.0, 0.25)})
    assert taken.models["m"].parameters["a"].normal == (7, 0.75)
    with pytest.raises(ConfigError, match="from: this needs a config file"):
        Estimator(config.streams["q"])


def test_check_shows_the_chain_and_writes_out_streams_that_mean_the_same(load):
    example = SimpleNamespace(config_path=ROOT / "examples" / "device.toml")
    text = command(example, "check", "--full")
    assert "stream q3_rabi: binomial noise; models chevron; takes f from q3_line.f\n" in text
    written = text[text.index("[streams.") : text.index("The config is valid")]
    assert Config.model_validate(tomllib.loads(written)).streams == (
        load_config(example.config_path, {}).streams
    )
