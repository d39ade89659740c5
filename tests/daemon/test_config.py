import contextlib
import json
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nextshot.algorithms.errors import InputError
from nextshot.daemon.config import load_config
from support.peers import LEVEL

LOGIN = '[broker]\nurl = "mqtt://lab-pc"\nusername = "me"\n'


def load(folder, text, encoding="utf-8", **environment):
    (folder / "lab.toml").write_text(text, encoding=encoding)
    return load_config(folder / "lab.toml", environment)


def with_source(name, topic):
    return LEVEL.replace("level", name) + f'[streams.{name}.source]\ntopic = "{topic}"\n'


def test_by_default_everything_is_on_loopback_and_the_state_is_beside_the_config(tmp_path):
    config = load(tmp_path, LEVEL)
    assert config.broker is None
    assert config.broker_address().url == "mqtt://127.0.0.1:1883"
    assert config.http.host_and_port == ("127.0.0.1", 9464)
    assert config.storage.dir == tmp_path / "state"
    assert load(tmp_path, '[http]\nlisten = ":80"' + LEVEL).http.host_and_port[0] == "127.0.0.1"


def test_the_environment_wins_over_the_file(tmp_path):
    config = load(
        tmp_path,
        LOGIN + LEVEL,
        NEXTSHOT_BROKER_URL="mqtt://other:1900",
        NEXTSHOT_BROKER_USERNAME="",
        NEXTSHOT_BROKER_PASSWORD="hunter2",
        NEXTSHOT_HTTP_LISTEN="0.0.0.0:1",
        NEXTSHOT_STORAGE_DIR="data",
        NEXTSHOT_STORAGE_KEEP_DAYS="30",
    )
    address = config.broker_address()
    assert (address.host, address.username, address.password) == ("other", "me", "hunter2")
    assert config.http.host_and_port == ("0.0.0.0", 1)
    assert (config.storage.dir, config.storage.keep_days) == (Path.cwd() / "data", 30)
    assert "hunter2" not in f"{config!r} {config.model_dump()}"


def test_a_password_file_is_read_without_its_line_end(tmp_path):
    (tmp_path / "secret").write_bytes(b" pass word\r\n")
    config = load(tmp_path, LOGIN + 'password_file = "secret"' + LEVEL)
    assert config.broker_address().password == " pass word"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_by_notepad_loads(tmp_path, encoding):
    config = load(tmp_path, LEVEL.replace("10.0]", '10.0], unit = "µV"'), encoding)
    assert config.streams["level"].models["flat"].parameters["m"].unit == "µV"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "streams: this is required"),
        ("[streams", "not valid TOML"),
        ("[brokers]" + LEVEL, "did you mean 'broker'"),
        ("[broker]" + LEVEL, "broker.url: this is required"),
        (LOGIN + 'password = "x"' + LEVEL, "NEXTSHOT_BROKER_PASSWORD"),
        ('[http]\nlisten = "everywhere"' + LEVEL, "http.listen: write host:port"),
        ("[storage]\nkeep_days = 0" + LEVEL, "storage.keep_days"),
        (LEVEL.replace("level", '"../up"'), "cannot name a stream"),
        (LEVEL.replace("level", "status"), "cannot name a stream"),
        (LEVEL + LEVEL.replace("level", "Level"), "only in case"),
        (with_source("a", "#"), "could count twice"),
        (with_source("a", "lab/+") + with_source("b", "lab/t"), "streams.b.source.topic"),
    ],
    ids=lambda each: each[:25],
)
def test_a_mistake_gets_one_message_with_the_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


def test_a_mistake_in_the_environment_names_the_variable(tmp_path):
    with pytest.raises(InputError, match="NEXTSHOT_HTTP_LISTEN"):
        load(tmp_path, LEVEL, NEXTSHOT_HTTP_LISTEN="http")


def test_a_mistake_in_a_formula_has_its_whole_key(tmp_path):
    with pytest.raises(InputError, match=r"^streams\.level\.models\.flat\.formula"):
        load(tmp_path, LEVEL.replace('"m"', '"m + q"')).estimator("level")


def test_a_stream_need_only_be_named_among_several(tmp_path):
    assert load(tmp_path, LEVEL).pick(None)[0] == "level"
    config = load(tmp_path, LEVEL + LEVEL.replace("level", "other"))
    with pytest.raises(InputError, match="level, other"):
        config.pick(None)
    with pytest.raises(InputError, match="did you mean 'other'"):
        config.pick("othr")


KEYS = """broker broker.url broker.username broker.ca_file broker.password_file broker.cert_file
embedded.listen http http.listen storage storage.dir storage.keep_days streams.x streams.level.seed
streams.level.source.topic streams.level.settings.t.min streams.level.target""".split()  # noqa: SIM905
WORDS = st.sampled_from(["mqtts://x", "~", "~x/y", "[::1]:1", "a..b:1", "\0", ":", "#"])
VALUES = (WORDS | st.text(max_size=8) | st.integers() | st.lists(st.integers())).map(json.dumps)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(keys=st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3), tail=st.binary(max_size=2))
def test_any_config_loads_or_is_refused_cleanly(tmp_path_factory, keys, tail):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    lines = [f"{key} = {value}" for key, value in keys.items()]
    lines += ['streams.level.noise = "poisson"', 'streams.level.models.a.formula = "1"', "#"]
    path.write_bytes("\n".join(lines).encode() + tail)
    with contextlib.suppress(InputError):
        config = load_config(path, {})
        assert config.storage.dir.is_absolute()
        assert config.broker_address().url.startswith("mqtt")
