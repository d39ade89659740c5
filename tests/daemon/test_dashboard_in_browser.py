"""The page in headless Chromium, during a live loop through a real broker."""

import os
import shutil
import time

import numpy as np
import pytest

from nextshot.adapters.instrument import Instrument
from nextshot.algorithms.messages import Caution
from nextshot.algorithms.simulation import SimulatedSystem
from nextshot.algorithms.simulation.flaws import Flaws
from nextshot.daemon.config import load_config
from support.brokers import Mosquitto
from support.daemons import Daemon
from support.peers import LEVEL, Peer
from support.services import NOISE, command, feed, serving, slope
from support.waiting import PATIENCE, wait_for

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
UNIT, MODEL = "<img src=x onerror=alert(1)>", "<b>bold</b>&amp;"
WARNING = "<script>alert(2)</script><i>slanted</i>"
MARKED_UP = f"""
[streams.line]
noise = "gaussian"
sigma = 0.1
seed = 1
settings.x = {{ min = 0, max = 1, unit = "{UNIT}" }}
[streams.line.models."{MODEL}"]
formula = "a*x + b"
parameters = {{ a = {{ normal = [2, 1], unit = "{UNIT}" }}, b = {{ normal = [0, 1] }} }}
[streams.line.models.flat]
formula = "b"
parameters.b = {{ normal = [0, 1] }}
"""
UNUSUAL = """
[streams."größe"]
noise = "gaussian"
sigma = 1e-6
models.m = { formula = "f", parameters.f = { normal = [1e7, 1e-4], unit = "Hz" } }
[streams.map]
noise = "poisson"
settings = { x = { min = 1, max = 2 }, y = { min = 1, max = 1e3, scale = "log" } }
models.m = { formula = { left = "a*x", right = "a*y" }, parameters.a = { uniform = [1, 9] } }
"""
RAMSEY = """
[streams.ramsey]
noise = "gaussian"
sigma = 0.05
seed = 1
stop.sd = { f = 2e3 }
settings.delay = { min = 0.0, max = 30e-6, unit = "s" }
models.m.formula = "0.4*cos(2*pi*f*delay)"
models.m.parameters.f = { normal = [22.3e6, 3e3], drift = 200.0, unit = "Hz" }
"""
GLOBAL = """
[streams.decays]
noise = "gaussian"
sigma = 0.02
seed = 1
settings = { t = { min = 0, max = 50 }, sweep = { values = ["cold", "<b>warm</b>"] } }
models.m.formula = "a*exp(-t/T1)"
models.m.parameters = { T1 = { loguniform = [1, 100] }, a = { uniform = [0, 4], per = "sweep" } }
"""
UNDECLARED = """
[streams.level]
noise = "gaussian"
sigma = 0.1
seed = 1
interval = 1.0
models.m = { formula = "x", parameters.x = { normal = [0, 3], unit = "V" } }
"""


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        path = None
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and playwright")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1600, "height": 1000}) as context:
        page = context.new_page()
        page.set_default_timeout(PATIENCE * 1000)
        page.errors, page.requested = [], []
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.requested.append(request.url))
        yield page


def shows(page, selector, text):
    page.locator(selector).filter(has_text=text).first.wait_for()


def dots(page, selector, count):
    wait_for(lambda: page.locator(f"{selector} .point").count() == count, f"dots in {selector}")


def trace_named(page, chart, name):
    plot = f"document.querySelector('#fits {chart} .plot')"
    return page.evaluate(f"{plot}?.data?.find((each) => each.name === '{name}')")


def test_the_page_follows_a_live_loop_and_shows_markup_as_text(page, tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        serving(tmp_path / "lab", MARKED_UP, broker.url) as service,
        Instrument("line", broker.url) as instrument,
    ):
        stream = service.streams["line"]
        system = SimulatedSystem(stream.config, model=MODEL, truth={"a": 2.0, "b": 0.0})
        page.goto(service.http_url)
        shows(page, "#message", "No measurements yet")
        values = {page.locator(".value").first.inner_text()}
        for count in (10, 20):
            for _ in range(10):
                settings = instrument.ask().settings
                instrument.tell(settings, system.measure(settings).value)
            shows(page, "#facts", f"{count} measurements")
            dots(page, "#fits .residuals", count)
            dots(page, "#designs", count + 1)
            values.add(page.locator(".value").first.inner_text())
        assert len(values) == 3

        # No warning quotes free text today, so one is put in by hand.
        stream.estimate.health.warnings.append(Caution(code="poor_fit", message=WARNING))
        shows(page, "#warnings", WARNING)
        for selector in (".value", "#quantities .up", "#fits .across", "#designs .up"):
            shows(page, selector, UNIT)
        for selector in ("#facts", "#rivals"):
            shows(page, selector, MODEL)
        assert page.locator("main :is(b, i, script, img[onerror])").count() == 0
        assert page.errors == []
        assert all(url.startswith(service.http_url) for url in page.requested)
        page.close()


def test_the_list_finds_a_stream_among_many_and_unusual_streams_draw(page, tmp_path):
    many = "".join(LEVEL.replace("level", f"level{index}") for index in range(12))
    with serving(tmp_path, many + UNUSUAL) as service:
        with Instrument("größe", service.broker) as instrument:
            instrument.tell({}, 1e7)
        with Instrument("map", service.broker) as instrument:
            trace = {"left": [5, 9, 11], "right": [4, 52, 490]}
            instrument.tell({"x": [1, 2, 2], "y": [1, 10, 100]}, trace)
        page.goto(f"{service.http_url}/#map")
        shows(page, "#tally", "14 streams")
        dots(page, "#fits .residuals", 6)
        page.fill("#search", "GRÖ")
        assert page.locator("#list a").count() == 1
        page.click("#list a")
        shows(page, ".value", " MHz ± ")
        dots(page, "#fits .residuals", 1)
        assert page.locator("#designs .card").count() == 0
        assert page.errors == []
        page.close()


def test_the_page_says_when_a_stream_is_paused_and_the_daemon_is_gone_and_comes_back(
    page, tmp_path
):
    with Daemon(tmp_path, LEVEL) as daemon:
        page.goto(daemon.http_url)
        with Peer(daemon.port) as peer:
            peer.publish({"command": "pause"}, "command")
            shows(page, "#message", "Paused")
        daemon.stop()
        shows(page, "#alerts", "The daemon is not answering")
        daemon.start()
        page.locator("#alerts p").wait_for(state="detached")
        shows(page, "#message", "Paused")


def test_a_drift_that_the_config_lacks_shows_on_the_page_and_in_the_metrics(page, tmp_path):
    with Daemon(tmp_path, UNDECLARED) as daemon, Instrument("level", daemon.url) as instrument:
        config = load_config(daemon.config_path).streams["level"]
        system = SimulatedSystem(config, flaws=Flaws(drift={"x": 0.03}, scatter=1.2))
        for _ in range(300):
            instrument.tell({}, system.measure({}).value)
        page.goto(daemon.http_url)
        shows(page, "#facts", "300 measurements")
        shows(page, "#warnings", "add drift =")
        shows(page, ".as-written", "As written: ")
        shows(page, "#quantities h2", "drift of x")
        of_x = {"stream": "level", "model": "m", "parameter": "x"}
        sd, plain, rate = (
            daemon.metric(f"nextshot_parameter_{name}", **of_x)
            for name in ("sd", "as_written_sd", "drift")
        )
        assert sd > 2 * plain
        assert rate == pytest.approx(0.03, rel=0.4)
        assert daemon.metric("nextshot_allowance", stream="level", cause="drift") > 0.9
        assert daemon.metric("nextshot_allowance", stream="level", cause="no_signal") == 0
        assert page.errors == []
        page.close()


def test_the_device_page_puts_trouble_first_and_shows_the_chain(page, tmp_path):
    streams = (
        slope("coarse", "stop.measurements = 3")
        + slope("fine", prior='{ from = "coarse.a" }')
        + slope("wrong")
    )
    with Daemon(tmp_path, streams) as daemon, Peer(daemon.port, "wrong") as peer:
        page.goto(daemon.http_url)
        shows(page, "#rows tr", "it waits for coarse to finish")
        assert page.locator("#chains strong").all_inner_texts() == ["coarse", "fine"]
        with Instrument("coarse", daemon.url) as coarse:
            feed(coarse, 3)
        for _ in range(20):
            peer.publish({"settings": {UNIT: 500.0}, "value": 1.0})
        shows(page, "#rows tr:first-child", "20 measurements were rejected")
        shows(page, "#rows tr:first-child", "<img")
        shows(page, "#rows tr", "a = 2.")
        page.click("#rows a >> text=wrong")
        shows(page, "#message", "No measurement has been accepted")
        shows(page, "#marks", "were rejected")
        assert page.locator("main img[onerror]").count() == 0
        peer.publish({"settings": {"x": 0.5}, "value": 1.0})
        page.locator("#warnings .problem").wait_for(state="detached")
        page.click("#tally")
        shows(page, "#rows tr:first-child", "coarse")
        assert page.errors == []
        page.close()


def test_the_history_outlives_the_daemon_and_marks_what_happened(page, tmp_path):
    def drawn(expression):
        return page.evaluate(f"(plot => {expression})(document.querySelector('#quantities .plot'))")

    with Daemon(tmp_path, slope("q")) as daemon:
        with Instrument("q", daemon.url) as q:
            feed(q, 200)
            since = time.time()
            feed(q, 5)
            command(daemon, "retract", "--since", since)
            command(daemon, "reset")
            feed(q, 3)
            q.estimate()
        daemon.stop()
        daemon.start()
        page.goto(daemon.http_url)
        shows(page, "#marks", "Retracted the measurements from")
        labels = page.locator("#marks strong").all_inner_texts()
        assert labels == ["daemon started", "reset", "retraction", "daemon started"]
        wait_for(lambda: drawn("plot.layout?.xaxis.type") == "date", "the chart")
        assert drawn("plot.data.at(-1).x.length") > 20
        assert drawn("plot.layout.shapes.map((each) => each.type)") == ["rect", *["line"] * 4]
        page.click("text=This run, by count")
        wait_for(lambda: drawn("plot.data?.at(-1).x.at(-1)") == 3, "the run")
        assert drawn("plot.data.at(-1).x.length") <= 4
        assert daemon.get("/api/streams/q?range=soon")[0] == 400
        assert page.errors == []
        page.close()


def test_a_wrong_shape_is_drawn_over_the_residuals(page, tmp_path):
    x = np.linspace(0, 1, 200)
    values = 2 * x + 0.5 * np.exp(-(((x - 0.7) / 0.1) ** 2)) + 0.1 * np.array(NOISE[:200])
    with serving(tmp_path, slope("q")) as service, Instrument("q", service.broker) as q:
        q.tell({"x": x}, values)
        page.goto(service.http_url)
        shows(page, "#fits .residuals .up", "the misfit that was found")
        misfit = wait_for(lambda: trace_named(page, ".residuals", "misfit"), "the misfit")
        assert misfit["x"][np.argmax(misfit["y"])] == pytest.approx(0.7, abs=0.08)
        assert max(misfit["y"]) == pytest.approx(4, abs=1.5)
        assert page.errors == []
        page.close()


def test_the_page_says_why_a_stream_goes_on_although_its_goal_is_met(page, tmp_path):
    streams = slope("q", "stop.sd = { a = 0.2 }") + slope("other")
    with serving(tmp_path, streams) as service, Instrument("q", service.broker) as q:
        for noise in NOISE[:8]:
            q.tell({"x": 1.0}, 2 + 0.1 * noise)
        waiting = q.ask().waiting.rstrip(".")
        page.goto(service.http_url)
        shows(page, "#rows tr", waiting)
        page.click("#rows a >> text=q")
        shows(page, "#waiting", waiting)
        page.close()


def test_a_fast_fringe_is_shown_by_its_envelope_and_folded_and_a_goal_by_the_grown_sd(
    page, tmp_path
):
    delays = np.random.default_rng(0).uniform(0, 30e-6, 60)
    values = 0.4 * np.cos(2 * np.pi * 22.3e6 * delays) + 0.05 * np.array(NOISE[:60])
    with serving(tmp_path, RAMSEY) as service, Instrument("ramsey", service.broker) as ramsey:
        ramsey.tell({"delay": delays}, values)
        page.goto(service.http_url)
        shows(page, ".folded .up", "folded onto one period of 44.8 ns")
        envelope = wait_for(lambda: trace_named(page, "", "envelope"), "the envelope")
        assert envelope["y"] == pytest.approx([0.4] * len(envelope["y"]), abs=0.01)
        assert trace_named(page, "", "data")["error_y"]["array"] == pytest.approx([0.05] * 60)
        folded = wait_for(lambda: trace_named(page, ".folded", "folded"), "the fold")
        assert folded["y"] == pytest.approx(np.cos(2 * np.pi * np.array(folded["x"])), abs=0.4)
        shows(page, ".goal", "The goal is ± 2 kHz. With drift since the last measurement, the")
        assert page.errors == []
        page.close()


def test_a_global_fit_has_a_curve_for_each_sweep(page, tmp_path):
    t = np.linspace(0, 50, 20)
    amplitudes = {"cold": 1.0, "<b>warm</b>": 2.0}
    with serving(tmp_path, GLOBAL) as service, Instrument("decays", service.broker) as decays:
        for sweep, a in amplitudes.items():
            decays.tell({"t": t, "sweep": sweep}, a * np.exp(-t / 20) + 0.02 * np.array(NOISE[:20]))
        page.goto(service.http_url)
        shows(page, ".legend", "sweep = coldsweep = <b>warm</b>")
        for index, a in enumerate(amplitudes.values()):
            curve = wait_for(lambda at=index: trace_named(page, "", f"sweep {at}"), "the curve")
            assert curve["y"] == pytest.approx(a * np.exp(-np.array(curve["x"]) / 20), abs=0.05)
        assert len(set(trace_named(page, "", "data")["marker"]["color"])) == 2
        assert page.errors == []
        page.close()


def test_a_stream_that_a_reload_adds_is_not_logged_as_a_start_of_the_daemon(page, tmp_path):
    with Daemon(tmp_path, slope("old")) as daemon:
        daemon.config_path.write_text(daemon.config_path.read_text() + slope("new"))
        command(daemon, "reload")
        page.goto(f"{daemon.http_url}/#new")
        shows(page, "#marks", "The stream was added")
        assert page.locator("#marks strong").all_inner_texts() == ["config changed"]
        page.close()
