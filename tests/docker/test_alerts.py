from pathlib import Path

import yaml

from support.deployment import DOCKER, alert_rules, run_checker

CASES = Path(__file__).with_name("alert_cases.yml")


def test_prometheus_accepts_the_config_and_finds_the_rules():
    said = run_checker("promtool", "check", "config", DOCKER / "prometheus/prometheus.yml")
    assert f"{len(alert_rules())} rules found" in said


def test_the_alerts_fire_when_they_should_and_only_then():
    assert "SUCCESS" in run_checker("promtool", "test", "rules", CASES)


def test_every_alert_has_a_firing_case_and_a_quiet_one():
    tests = yaml.safe_load(CASES.read_text(encoding="utf-8"))["tests"]
    checks = [check for test in tests for check in test["alert_rule_test"]]
    assert {(check["alertname"], bool(check["exp_alerts"])) for check in checks} == {
        (rule["alert"], fires) for rule in alert_rules() for fires in (True, False)
    }
