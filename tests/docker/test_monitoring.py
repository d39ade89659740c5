"""The rules and the Grafana dashboard, against a real Prometheus that scrapes a real daemon."""

import json
import re
from string import Template
from urllib.parse import urlencode

import pytest

from support.daemons import http_get
from support.deployment import alert_rules, grafana_dashboard
from support.waiting import wait_for

CHOSEN = {"stream": "simulated", "model": "fringe", "parameter": "f", "__rate_interval": "1m"}
DASHBOARD = grafana_dashboard()
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
GROUPING = r"\w+ (?:by|without|on|ignoring) \((.*?)\)"
OPERATORS = {"and", "or", "unless"}


def ask(prometheus, route, **parameters):
    status, text = http_get(f"{prometheus}/api/v1/{route}?{urlencode(parameters)}")
    assert status == 200, text
    return json.loads(text)["data"]


def query(prometheus, expression):
    return ask(prometheus, "query", query=Template(expression).substitute(CHOSEN))["result"]


def selectors(expression):
    """Each metric that an expression names, with its matchers."""
    bare = re.sub(rf"{GROUPING}|\[.*?\]|\w+\(", " ", expression)
    return set(re.findall(r"\b[a-zA-Z_]\w*(?:\{.*?\})?", bare)) - OPERATORS


def assert_names_exist(prometheus, expression, shown):
    """Each selector finds a series, and those have the labels that are grouped by or shown."""
    labels = set()
    for selector in selectors(expression):
        found = query(prometheus, selector)
        assert found, f"the daemon has no {selector}"
        assert set(re.findall(r"(\w+)[=!]", selector)) <= found[0]["metric"].keys()
        labels |= found[0]["metric"].keys()
    grouped = re.findall(r"\w+", " ".join(re.findall(GROUPING, expression)))
    assert labels
    assert {*grouped, *shown} <= labels


@pytest.fixture(scope="module")
def scraped(prometheus):
    moving = "rate(nextshot_round_trip_seconds_count[1m]) > 0"
    wait_for(lambda: query(prometheus, moving), "two scrapes of the closed loop")
    return prometheus


@pytest.mark.parametrize("rule", alert_rules(), ids=lambda rule: rule["alert"])
def test_a_rule_names_only_metrics_and_labels_that_exist(scraped, rule):
    shown = re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])
    assert_names_exist(scraped, rule["expr"], shown)


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target["expr"][:50])
def test_a_panel_names_only_what_exists_and_has_data(scraped, target):
    found = query(scraped, target["expr"])
    if not target["expr"].startswith("ALERTS"):  # Prometheus's own, and empty while all is well
        shown = re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])
        assert_names_exist(scraped, target["expr"], shown)
        assert found


@pytest.mark.parametrize("menu", DASHBOARD["templating"]["list"], ids=lambda menu: menu["name"])
def test_a_menu_offers_what_the_daemon_serves(scraped, menu):
    selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", menu["query"]).groups()
    assert CHOSEN[menu["name"]] in {each["metric"][label] for each in query(scraped, selector)}


@pytest.mark.parametrize(
    "misspelt",
    [
        "nextshot_backlog > 1 and nextshot_backlogs",
        "rate(nexshot_measurements_total[1m])",
        'nextshot_warning{code="lost_lock"}',
        'nextshot_warning{kind!="poor_fit"}',
        "max by (streams) (nextshot_backlog)",
    ],
)
def test_a_misspelt_name_would_be_noticed(scraped, misspelt):
    with pytest.raises(AssertionError):
        assert_names_exist(scraped, misspelt, shown=[])


def test_prometheus_evaluates_every_rule(scraped):
    def evaluated():
        (group,) = ask(scraped, "rules")["groups"]
        health = {rule["name"]: rule["health"] for rule in group["rules"]}
        return "unknown" not in health.values() and health

    assert wait_for(evaluated) == {rule["alert"]: "ok" for rule in alert_rules()}
