"""docs/protocol.md, docs/instrument.md and the JSON Schemas, against the real daemon."""

import json
import re
import runpy
from pathlib import Path

import pytest

from nextshot.algorithms.messages import Caution, WarningCode
from support.daemons import Daemon
from support.libraries import require_library
from support.peers import LEVEL, Peer
from support.services import NOISE, command, serving, slope
from support.waiting import wait_for

DOCS = Path(__file__).parents[2] / "docs"


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.fixture
def validate():
    require_library("jsonschema")
    import jsonschema

    return lambda message, kind: jsonschema.validate(
        message, json.loads((DOCS / "schemas" / f"{kind}.json").read_bytes())
    )


def require_readable_by_released_clients(peer):
    """The stored schemas are those of the classes with which the last release parses messages."""
    require_library("jsonschema")
    import jsonschema

    released = json.loads(Path(__file__).with_name("released_schemas.json").read_bytes())
    for kind, schema in released.items():
        assert peer.messages(kind)
        for message in list(peer.messages(kind)):
            jsonschema.Draft202012Validator(schema).validate(message)


def test_a_stop_that_is_withheld_is_explained_in_the_design_the_standing_and_the_status(tmp_path):
    with Daemon(tmp_path, slope("q", "stop.sd.a = 0.1")) as daemon, Peer(daemon.port, "q") as peer:
        for seq in range(4):  # all at one place, which leaves the range unsurveyed
            design = peer.send(seq, 2.0 + 0.1 * NOISE[seq], settings={"x": 1.0})
        assert "stop" not in design
        why = design["waiting"]
        peer.latest("q/standing", lambda x: (x["count"], x.get("waiting")) == (4, why))
        assert json.loads(command(daemon, "status", "--json"))["q"]["waiting"] == why
        assert why in " ".join(command(daemon, "status").split())
        command(daemon, "reset")
        assert "waiting" not in peer.latest("q/standing", lambda x: x["count"] == 0)
        require_readable_by_released_clients(peer)


def test_released_clients_can_read_what_is_published_of_a_simulated_stream(tmp_path):
    with serving(tmp_path, LEVEL) as service, Peer(service.broker.port) as peer:
        assert "simulated" in peer.send(1, 1.0, run="nextshot-simulated-1")
        peer.latest("level/standing", lambda found: found.get("simulated"))
        require_readable_by_released_clients(peer)


def test_the_schemas_are_current():
    stored = {path.name: json.loads(path.read_bytes()) for path in DOCS.glob("schemas/*.json")}
    wanted = runpy.run_path(str(DOCS / "schemas" / "generate.py"))["SCHEMAS"]
    assert stored == wanted, "run: python docs/schemas/generate.py"


def test_each_message_on_the_protocol_page_fits_its_schema(validate):
    page = (DOCS / "protocol.md").read_text(encoding="utf-8").partition("## Messages")[2]
    for section in page.split("\n### ")[1:]:
        examples = blocks(section, "json")
        assert examples
        for example in examples:
            validate(json.loads(example), section.split()[0])


def test_what_the_daemon_publishes_fits_the_schemas(tmp_path, validate):
    with serving(tmp_path, LEVEL) as service, Peer(service.broker.port) as peer:
        validate(peer.send(1, 1.0), "design")
        validate(peer.estimate(1), "estimate")
        validate(peer.rejection({"run": "r", "seq": 2, "value": "1"}), "rejected")
        validate(peer.latest("status"), "status")
        validate(peer.latest("level/standing", lambda found: "rejected" in found), "standing")
        peer.publish("", topic="nextshot/reload")
        validate(peer.latest("reloaded"), "reloaded")


def test_the_source_on_the_instrument_page_takes_in_its_payload(tmp_path):
    page = (DOCS / "instrument.md").read_text(encoding="utf-8")
    (config,), (payload,) = blocks(page, "toml"), blocks(page, "json")
    with serving(tmp_path, config) as service, Peer(service.broker.port, "fridge") as peer:
        peer.publish(payload, topic="cryostat/sensors")
        found = peer.estimate(1)["models"]["linear"]["parameters"]
        refusal = peer.rejection({"probes": []}, topic="cryostat/sensors")
    assert found["base"]["mean"] + 2 * found["slope"]["mean"] == pytest.approx(0.35, abs=0.02)
    assert "probes.1.K" in refusal["reason"]


def test_the_loop_on_the_instrument_page_runs(tmp_path):
    loop = blocks((DOCS / "instrument.md").read_text(encoding="utf-8"), "python")[0]
    config = """
        [streams.q0]
        noise = "binomial"
        shots = 10
        stop.measurements = 3
        settings.delay = { min = 0, max = 1 }
        models.m = { formula = "p*delay", parameters.p.uniform = [0, 1] }
    """
    calls = []
    with serving(tmp_path, config) as service:
        script = loop.replace("mqtt://127.0.0.1:1883", service.broker.url)
        assert script != loop
        exec(script, {"measure": lambda _, shots: calls.append(shots) or 1})
    assert calls == [10, 10, 10]


def test_a_client_of_the_first_release_is_sent_only_codes_that_it_knows_too(tmp_path):
    known = [
        "ambiguous",
        "at_edge",
        "lock_lost",
        "moving",
        "outliers",
        "poor_fit",
        "uninformed",
        "unsolved",
    ]
    with serving(tmp_path, LEVEL) as service, Peer(service.broker.port) as peer:
        peer.send(1, 1.0, run="0123456789abcdef")
        peer.estimate(1)
        warnings = service.streams["level"].estimate.health.warnings
        warnings += [Caution(code=code, message=code) for code in WarningCode.__args__]

        def with_warnings():
            found = [each["health"]["warnings"] for each in peer.messages("estimate")]
            return [[x["code"] for x in each] for each in found if each]

        wait_for(lambda: len(with_warnings()) >= 2, "both forms")
    old, new = with_warnings()[:2]
    assert (len(old), set(old), new) == (len(new), set(known), list(WarningCode.__args__))
