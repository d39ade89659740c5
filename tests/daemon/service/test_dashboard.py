"""The dashboard's JSON, from a daemon with a real broker."""

import json
import urllib.error
import urllib.request

import pytest

from nextshot.adapters.instrument import Instrument
from nextshot.algorithms import Estimator
from nextshot.algorithms.simulation import SimulatedSystem
from support.daemons import http_get
from support.peers import LEVEL, Peer
from support.services import serving
from support.waiting import wait_for

DECAY = """
[streams.decay]
noise = "binomial"
shots = 20
seed = 3
settings.t = { min = 0.1, max = 10, unit = "s" }
models.fast = { formula = "exp(-t/T)", parameters.T = { uniform = [1, 5], drift = [1e-3, 0.1] } }
models.slow = { formula = "1/(1 + t/T)", parameters.T = { uniform = [1, 5] } }
interval = 1.0
"""
PICKY = """
import pathlib, time
def line(x, a):
    refusing, slow = (pathlib.Path(__file__).with_name(x).exists() for x in ("refusing", "slow"))
    if refusing:
        raise ValueError("not today")
    time.sleep(slow * 2e-5 * (a * x).size)
    return a * x
"""


def seen(service, name, condition):
    def look():
        found = json.loads(http_get(f"{service.http_url}/api/streams/{name}")[1])
        return condition(found) and found

    return wait_for(look, "the dashboard to catch up")


def fitted(count):
    return lambda found: found["recent"] and found["recent"]["count"] == found["count"] == count


def test_a_stream_is_shown_through_waiting_pause_done_and_reset(tmp_path):
    streams = LEVEL + "[streams.level.stop]\nmeasurements = 3\n"
    with serving(tmp_path, streams) as service, Peer(service.broker.port) as peer:
        found = seen(service, "level", lambda found: found["state"] == "waiting")
        assert (found["recent"], found["headline"], found["history"]["count"]) == (None, None, [0])
        for value in (1.0, 2.0, 3.0):
            peer.publish({"value": value})
        found = seen(service, "level", fitted(3))
        assert found["message"] == "Done: the budget of 3 measurements is spent."
        channel = found["recent"]["channels"]["value"]
        assert channel["values"] == [1, 2, 3]
        assert channel["residuals"] == pytest.approx([-1, 0, 1], abs=0.1)
        assert found["quantities"][0]["mean"][-1] == pytest.approx(2, abs=0.1)
        assert found["headline"] == f"m = {found['quantities'][0]['text']}"

        peer.publish({"command": "pause"}, "command")
        seen(service, "level", lambda found: found["state"] == "paused")
        peer.publish({"command": "reset"}, "command")
        for _ in range(6):
            peer.publish({"value": -5.0})
        found = seen(service, "level", fitted(6))
        assert found["recent"]["channels"]["value"]["values"] == [-5] * 6
        assert max(found["quantities"][0]["mean"]) < 1


def test_viewing_changes_no_design_and_no_estimate(tmp_path):
    with serving(tmp_path, DECAY) as service, Instrument("decay", service.broker) as instrument:
        config = service.streams["decay"].config
        unseen, system = Estimator(config), SimulatedSystem(config)
        for count in range(1, 25):
            settings = instrument.ask().settings
            assert settings == unseen.ask().settings
            value = system.measure(settings).value
            instrument.tell(settings, value)
            unseen.tell(settings, value)
            if count in (2, 16):
                assert "channels" in seen(service, "decay", fitted(count))["recent"]
        assert instrument.estimate() == unseen.estimate()


@pytest.fixture
def picky(tmp_path, monkeypatch):
    """A daemon and an instrument, for a model that the test can make slow or failing."""
    (tmp_path / "picky_model.py").write_text(PICKY)
    monkeypatch.syspath_prepend(tmp_path)
    streams = """
    [streams.line]
    noise = "gaussian"
    sigma = 1.0
    settings.x = { min = 0, max = 1 }
    models.m = { function = "picky_model:line", parameters.a = { normal = [0, 1] } }
    """
    with serving(tmp_path, streams) as service, Instrument("line", service.broker) as instrument:
        yield service, instrument


def test_a_slow_model_is_asked_for_few_points(picky, tmp_path):
    service, instrument = picky
    instrument.tell({"x": [index / 299 for index in range(300)]}, [0.0] * 300)
    instrument.estimate()
    (tmp_path / "slow").touch()
    channel = seen(service, "line", fitted(1))["recent"]["channels"]["value"]
    assert len(channel["values"]) + len(channel["curve"]["x"]) <= 24


def test_a_model_that_fails_to_draw_is_reported_and_tried_again(picky, tmp_path):
    service, instrument = picky
    instrument.tell({"x": 1}, 0.5)
    instrument.estimate()
    (tmp_path / "refusing").touch()
    found = seen(service, "line", fitted(1))
    assert "not today" in found["recent"]["error"]
    assert found["problems"] == []
    (tmp_path / "refusing").unlink()
    seen(service, "line", lambda found: "channels" in found["recent"])


def test_a_stream_that_is_still_reading_its_journal_says_so(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("nextshot.daemon.workers.supervisor.Supervisor.tend", lambda *_: None)
        with serving(tmp_path, LEVEL, wait=False) as service:
            found = seen(service, "level", lambda found: "state" in found)
    assert found["state"] == "recovering"
    assert found["message"].startswith("Recovering from the journal")
    assert (found["estimate"], found["quantities"], found["problems"]) == (None, [], [])


def test_the_routes_list_the_streams_refuse_writes_and_allow_only_their_own_scripts(tmp_path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with serving(tmp_path, LEVEL) as service:
        url = service.http_url
        overview = json.loads(http_get(f"{url}/api/streams")[1])
        assert (overview["problems"], overview["streams"][0]["name"]) == ([], "level")
        status, text = http_get(f"{url}/api/streams/nobody")
        assert status == 404
        assert "nobody" in json.loads(text)["error"]
        assert http_get(f"{url}/static/..%2Fpage.py")[0] == 404
        with direct.open(url) as page:
            assert "script-src 'self';" in page.headers["Content-Security-Policy"]
        for path in ("/", "/api/streams", "/api/streams/level"):
            with pytest.raises(urllib.error.HTTPError, match="405") as refusal:
                direct.open(url + path, data=b"{}")
            refusal.value.close()
