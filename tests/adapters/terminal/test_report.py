from nextshot.adapters.terminal.report import print_estimate, printable
from nextshot.algorithms.config import StreamConfig
from nextshot.algorithms.messages import Estimate


def printed(capsys, unit="Hz", rival=0.001, warnings=(), truth=None, allowances=(), **more):
    model = {"formula": "f", "parameters": {"f": {"uniform": [0, 1e7], "unit": unit}}}
    config = StreamConfig(noise="poisson", models={"one": model, "two": model})
    summary = {"mean": 1234100, "sd": 950, "low": 1232240, "high": 1235960, **more}
    belief = {"log_evidence": -10, "log_bayes_factor": 0, "parameters": {"f": summary}}
    health = dict.fromkeys(["modes", "outliers", "restarts", "fit", "effective_share"], 1)
    estimate = Estimate(
        count=1200,
        best_model="one",
        models={"one": belief | {"probability": 1 - rival}, "two": belief | {"probability": rival}},
        health=health | {"state": "tracking", "warnings": warnings, "allowances": allowances},
    )
    print_estimate(estimate, config, truth)
    return capsys.readouterr().out


def test_it_shows_values_intervals_and_probabilities(capsys):
    text = printed(capsys)
    for part in ["1,200 measurements", "1.23410 ± 0.00095 MHz", "1.23224 to 1.23596 MHz", "99.9%"]:
        assert part in text
    assert "(1 set aside as junk, 1 restart)" in text
    assert "Truth" not in text
    assert "still possible" not in text


def test_it_shows_the_truth_a_close_rival_and_warnings(capsys):
    warning = {"code": "poor_fit", "message": "No model explains the data."}
    text = printed(capsys, rival=0.3, warnings=[warning], truth={"f": 1.235e6})
    assert "1.23500 MHz" in text
    assert "Model two is still possible" in text
    assert "Warning: No model explains the data." in text


def test_markup_and_escape_codes_in_a_unit_stay_text(capsys):
    assert r"[/bold]:smile:\x1b[2J" in printed(capsys, unit="[/bold]:smile:\x1b[2J")


def test_signs_are_spelt_out_for_a_terminal_that_lacks_them():
    assert printable("1 ± 2 µs", "ascii") == "1 +/- 2 us"


def test_figures_that_differ_from_those_as_written_are_shown_with_them_and_the_cause(capsys):
    assert "As written" not in printed(capsys)
    drift = {"cause": "drift", "probability": 0.4, "message": "f drifts."}
    plain = {"mean": 1234000, "sd": 310, "low": 0, "high": 0}
    text = printed(capsys, allowances=[drift], as_written=plain)
    for part in ("As written", "1.23400 ± 0.00031 MHz", "Allowed for (40% likely): f drifts."):
        assert part in text
    warning = {"code": "moving", "message": "f drifts."}
    assert printed(capsys, allowances=[drift], warnings=[warning]).count("f drifts") == 1
