from nextshot.adapters.plots.corner import draw_corner
from nextshot.algorithms import Estimator


def test_dollars_in_a_name_are_only_dollars():
    model = {"formula": "a", "parameters": {"a": {"normal": [0, 1], "unit": r"$\bar$"}}}
    config = {"noise": "gaussian", "sigma": 1.0, "models": {r"$\foo$": model}}
    figure = draw_corner(Estimator.from_dict(config))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert r"$\foo$" in figure.get_suptitle()
