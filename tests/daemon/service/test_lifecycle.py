"""The daemon behind a real broker, as an instrument meets it."""

import asyncio
import subprocess
import textwrap
import time

import pytest

from nextshot.adapters.journal.store import read_journal
from nextshot.algorithms import Estimator
from nextshot.algorithms.errors import InputError
from nextshot.daemon.service.shards import Shard
from support.brokers import Mosquitto, require_program
from support.daemons import http_get
from support.peers import LEVEL, Peer
from support.services import logged, metric, serving
from support.waiting import wait_for

DRIFTING = LEVEL.replace("10.0]", "10.0], drift = 3.0")


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def peer(broker):
    with Peer(broker.port) as connected:
        yield connected


@pytest.fixture
def custom_model(tmp_path):
    """Makes a stream whose function runs `body` first, which can see whether `flag` exists."""
    name = f"model_{time.monotonic_ns()}"

    def make(body):
        make.source.write_text(
            "import pathlib, time\nimport numpy as np\n"
            "flag = pathlib.Path(__file__).with_name('flag')\n"
            f"def line(m, x):\n{textwrap.indent(body, '    ')}\n    return m + 0 * x\n"
        )
        stream = LEVEL.replace("level", "custom").replace(
            'formula = "m"', f'function = "{name}:line"'
        )
        return stream + "[streams.custom.settings]\nx = { min = 0.0, max = 8.0, step = 1.0 }\n"

    make.source, make.flag = tmp_path / f"{name}.py", tmp_path / "flag"
    return make


def level(estimate):
    return estimate["models"]["flat"]["parameters"]["m"]


def outcomes(service, outcome):
    return metric(service, "measurements_total", outcome=outcome)


def test_the_loop_gives_the_conjugate_posterior_on_the_embedded_broker(tmp_path):
    with serving(tmp_path, LEVEL) as service, Peer(service.broker.port) as peer:
        assert peer.latest("level/design")["count"] == 0
        assert [peer.send(seq, value)["count"] for seq, value in enumerate([2, 3, 4])] == [1, 2, 3]
        found = level(peer.estimate(3))
    assert found["mean"] == pytest.approx(9 / 3.01, abs=0.1)
    assert found["sd"] == pytest.approx(3.01**-0.5, rel=0.15)


def test_metrics_pass_promtool_and_follow_the_estimate(tmp_path, broker, peer, capsys):
    with serving(tmp_path, LEVEL, broker.url) as service:
        peer.send(1, 2.0)
        found = level(peer.estimate(1))
        assert metric(service, "parameter_sd", parameter="m") == found["sd"]
        assert metric(service, "round_trip_seconds_count") >= 1
        assert metric(service, "warning", code="lock_lost") == metric(service, "backlog") == 0
        page = http_get(service.http_url + "/metrics")[1]
    promtool = [require_program("promtool"), "check", "metrics"]
    lint = subprocess.run(promtool, input=page, text=True, capture_output=True)
    assert lint.returncode == 0, lint.stderr
    assert logged(capsys.readouterr().err, "health")[0]["stream"] == "level"


def test_bad_repeated_and_conflicting_measurements_change_nothing(tmp_path, broker, peer):
    with serving(tmp_path, LEVEL, broker.url) as service:
        peer.send(1, 2.0)
        bad = peer.rejection({"run": "r1", "seq": 2, "value": 1, "settings": {"x": 1}})
        assert (bad["seq"], bad["reason"].split(":")[0]) == (2, "settings")
        assert "not JSON" in peer.rejection(b"\xff")["reason"]
        assert "other content" in peer.rejection({"run": "r1", "seq": 1, "value": 7})["reason"]
        assert peer.send(1, 2.0)["count"] == 1
        assert peer.send(1, 2.0, run="r2")["count"] == 2
        assert [outcomes(service, each) for each in ("accepted", "rejected", "conflict")] == [
            2,
            2,
            1,
        ]


def test_each_of_a_burst_out_of_order_is_acknowledged(tmp_path, broker, peer):
    with serving(tmp_path, LEVEL, broker.url):
        for seq in (3, 1, 2, 1):
            peer.publish({"seq": seq, "value": 0.5})
        assert peer.send(0, 0.5)["count"] == 4
    acks = [design["ack"] for design in peer.messages("design") if "ack" in design]
    assert acks[:4] == [{"seq": 3}, {"seq": 1}, {"seq": 2}, {"seq": 1}]


def test_a_flood_counts_every_reading(tmp_path, broker, peer):
    with serving(tmp_path, LEVEL, broker.url):
        for index in range(3000):
            peer.publish({"value": index % 3 - 1, "padding": "x" * (index % 200)})
        assert level(peer.estimate(3000))["mean"] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("numbering", [{}, {"seq": 1}])
def test_what_is_retained_does_not_count_again_after_a_restart(tmp_path, broker, peer, numbering):
    with serving(tmp_path, LEVEL, broker.url):
        peer.publish("reset", "command", qos=1, retain=True)
        peer.publish({"value": 1, **numbering}, qos=1, retain=True)
        peer.estimate(1)
    with serving(tmp_path, LEVEL, broker.url):
        assert peer.send(2, 1.0)["count"] == 2


def test_the_broker_keeps_qos_1_measurements_while_the_daemon_is_down(tmp_path, broker, peer):
    with serving(tmp_path, LEVEL, broker.url):
        pass
    peer.publish({"value": 1}, qos=1)
    with serving(tmp_path, LEVEL, broker.url):
        assert level(peer.estimate(1))["mean"] == pytest.approx(1, abs=0.2)


def test_replaying_the_journal_gives_the_live_result_exactly(tmp_path, broker, peer):
    with serving(tmp_path, DRIFTING, broker.url) as service:
        peer.send(1, 8.0)
        peer.publish("reset", "command")
        peer.send(2, 1.0)
        peer.send(3, 1.5, time=5.0)  # a clock far behind that of arrival
        peer.send(4, 1.2)
        live = peer.estimate(3)
        seed, entries = read_journal(tmp_path / "state", "level")
        replayed = Estimator(service.streams["level"].config.model_copy(update={"seed": seed}))
        for entry in entries:
            entry.apply(replayed)
    assert replayed.estimate().model_dump() == live


def test_a_source_topic_feeds_every_stream_that_names_it(tmp_path, broker, peer):
    streams = "".join(
        LEVEL.replace("level", name)
        + f'[streams.{name}.source]\ntopic = "lab/+/t"\nfields.value = "{name}"\n'
        for name in ("level", "other")
    )
    with serving(tmp_path, streams, broker.url):
        peer.publish({"level": 4, "other": -4}, topic="lab/fridge/t")
        assert level(peer.estimate(1))["mean"] == pytest.approx(4, abs=0.3)
        other = peer.latest("other/estimate", lambda found: found["count"] == 1)
        assert level(other)["mean"] == pytest.approx(-4, abs=0.3)
        assert "value" in peer.rejection(b"warm", topic="lab/fridge/t")["reason"]


def test_a_measurement_that_makes_the_model_throw_is_left_out(tmp_path, broker, custom_model):
    streams = custom_model("if np.any(x == 2.5):\n    raise KeyError('no calibration')")
    with Peer(broker.port, "custom") as peer:
        with serving(tmp_path, streams, broker.url) as service:
            peer.send(1, 1.0, settings={"x": 1})
            assert peer.send(2, 9.0, settings={"x": 2.5})["count"] == 1
            assert "no calibration" in peer.messages("rejected")[0]["reason"]
            peer.send(3, 2.0, settings={"x": 1})
            live = peer.estimate(2)
            assert metric(service, "skipped_measurements") == 1
        with custom_model.source.open("a") as source:
            source.write("# An edit to the function's file makes the next start a rebuild.\n")
        with serving(tmp_path, streams, broker.url) as service:
            assert service.streams["custom"].estimate.model_dump() == live
            assert metric(service, "model_errors_total") == 1


def test_a_model_that_hangs_holds_up_neither_its_journal_nor_other_streams(
    tmp_path, broker, peer, custom_model, monkeypatch
):
    with serving(
        tmp_path, LEVEL + custom_model("while flag.exists():\n    time.sleep(0.01)"), broker.url
    ) as service:
        custom_model.flag.touch()
        for _ in range(3):
            peer.publish({"value": 1, "settings": {"x": 1}}, topic="nextshot/custom/measurement")
        assert peer.send(1, 1.0)["count"] == 1
        wait_for(lambda: len(list(read_journal(tmp_path / "state", "custom")[1])) == 3)
        assert metric(service, "backlog", stream="custom") >= 2
        assert http_get(service.http_url + "/healthz")[0] == 200
        monkeypatch.setattr("nextshot.daemon.streams.stream._STUCK_SECONDS", 0.05)
        wait_for(lambda: "custom: the model" in http_get(service.http_url + "/readyz")[1])
        custom_model.flag.unlink()
        peer.latest("custom/estimate", lambda found: found["count"] == 3)


def test_a_model_that_always_throws_fails_readiness_until_it_is_well(
    tmp_path, broker, peer, custom_model
):
    streams = LEVEL + custom_model("if flag.exists():\n    raise SystemExit('unplugged')")
    with serving(tmp_path, streams, broker.url) as service:
        custom_model.flag.touch()
        peer.publish({"value": 1, "settings": {"x": 1}}, topic="nextshot/custom/measurement")
        peer.latest("status", lambda status: status["streams"]["custom"] == "failed")
        assert "unplugged" in http_get(service.http_url + "/readyz")[1]
        assert peer.send(1, 1.0)["count"] == 1
        custom_model.flag.unlink()
        wait_for(lambda: not service.problems())


def test_views_get_recent_entries_and_predictions(tmp_path, broker, peer):
    with serving(tmp_path, LEVEL, broker.url) as service:
        peer.send(1, 2.0)
        stream = service.streams["level"]
        assert [each.measurement.value for each in asyncio.run(stream.recent(5))] == [2.0]
        assert asyncio.run(stream.predict({}))["value"].mean[0] == pytest.approx(2, abs=0.3)


def test_it_waits_for_a_broker_that_is_down_and_says_so(tmp_path):
    broker = Mosquitto(tmp_path)
    with serving(tmp_path, LEVEL, broker.url, wait=False) as service:
        wait_for(lambda: broker.url in http_get(service.http_url + "/readyz")[1])
        assert http_get(service.http_url + "/readyz")[0] == 503
        assert metric(service, "broker_connected") == 0
        with broker, Peer(broker.port) as peer:
            assert peer.latest("level/design")["count"] == 0
            wait_for(lambda: http_get(service.http_url + "/readyz")[0] == 200)


def test_a_second_daemon_on_the_same_state_is_refused(tmp_path, broker):
    with serving(tmp_path, LEVEL, broker.url):
        for shard in (None, Shard(1, 1)):
            with (
                pytest.raises(InputError, match="already using the state"),
                serving(tmp_path, LEVEL, broker.url, shard=shard),
            ):
                pass


def test_two_daemons_on_one_stream_both_say_so_until_one_leaves(tmp_path, broker, peer):
    with serving(tmp_path / "a", LEVEL, broker.url) as first:
        with serving(tmp_path / "b", LEVEL, broker.url, wait=False) as second:
            for each in (first, second):
                wait_for(lambda each=each: "another daemon" in "".join(each.problems()))
            assert metric(first, "stream_contested") == 1
        wait_for(lambda: not first.problems())
        peer.latest("status", lambda status: status["online"])


def test_shards_split_the_streams_and_have_a_status_each(tmp_path, broker, peer):
    names = [f"q{index}" for index in range(5)]
    streams = "".join(LEVEL.replace("level", name) for name in names)
    with (
        serving(tmp_path, streams, broker.url, shard=Shard(1, 2)),
        serving(tmp_path, streams, broker.url, shard=Shard(2, 2)),
    ):
        served = [list(peer.latest(f"status/{index}-of-2")["streams"]) for index in (1, 2)]
        assert all(served)
        assert sorted(served[0] + served[1]) == names
        for peer.stream in names:
            assert peer.send(1, 1.0)["count"] == 1


def test_retention_deletes_old_measurements_and_keeps_the_belief(tmp_path, broker, peer):
    streams = "[storage]\nkeep_days = 1e-9\n" + LEVEL
    for seq in range(1, 5):
        with serving(tmp_path, streams, broker.url):
            assert peer.send(seq, 1.0)["count"] == seq
    kept = [entry.measurement.seq for entry in read_journal(tmp_path / "state", "level")[1]]
    assert kept == [3, 4]
