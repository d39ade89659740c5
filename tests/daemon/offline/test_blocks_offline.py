import json

import numpy as np

import nextshot
from support.streams import table

WALK = table("m", {"m": {"normal": [0.0, 3.0], "drift": 1.0}})
TIMES = np.arange(60) / 10
VALUES = np.sin(TIMES) + np.random.default_rng(0).normal(size=60)
BLOCKS = [
    {"value": VALUES[part].tolist(), "time": TIMES[part].tolist()}
    for part in (slice(0, 20), slice(20, 40), slice(40, 60))
]


def recording(folder, blocks):
    path = folder / "blocks.jsonl"
    path.write_text("".join(json.dumps(each) + "\n" for each in blocks))
    return path


def assert_same(result, expected):
    assert result.estimator.estimate() == expected.estimator.estimate()
    np.testing.assert_equal(result.history(), expected.history())
    np.testing.assert_equal(result.data, expected.data)


def test_a_replay_and_a_run_see_each_reading_of_a_block(tmp_path):
    single = nextshot.fit(WALK, {"value": VALUES, "time": TIMES})
    assert_same(nextshot.fit(WALK, recording(tmp_path, BLOCKS)), single)
    state = tmp_path / "state"
    assert_same(nextshot.run(WALK, iter(BLOCKS).__next__, measurements=3, state=state), single)
    later = nextshot.run(WALK, lambda: 0.0, measurements=0, state=state)
    assert later.estimator.estimate() == single.estimator.estimate()
    np.testing.assert_equal(later.data, single.data)


def test_a_block_on_which_the_model_fails_is_left_out_whole(tmp_path):
    def level(x, m):
        if np.any(x == 0.123):
            raise ArithmeticError("not here")
        return m + 0 * x

    model = {"function": level, "parameters": WALK["models"]["m"]["parameters"]}
    stream = WALK | {"settings": {"x": {"min": 0.0, "max": 1.0}}, "models": {"m": model}}
    blocks = [each | {"settings": {"x": 0.5}} for each in BLOCKS]
    blocks[1]["settings"] = {"x": [0.5] * 19 + [0.123]}
    kept = np.r_[0:20, 40:60]
    expected = nextshot.fit(
        stream, {"x": np.full(40, 0.5), "value": VALUES[kept], "time": TIMES[kept]}
    )
    assert_same(nextshot.fit(stream, recording(tmp_path, blocks)), expected)
