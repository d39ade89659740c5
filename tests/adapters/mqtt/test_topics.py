import pytest

from nextshot.adapters.mqtt.topics import overlap


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("a/b", "a/b", True),
        ("a/+", "+/b", True),
        ("a/#", "a", True),
        ("#", "a/b/c", True),
        ("a/+", "a", False),
        ("a/+", "a/b/c", False),
        ("a/b/#", "a/c/#", False),
    ],
)
def test_filters_overlap_if_some_topic_matches_both(first, second, expected):
    assert overlap(first, second) == overlap(second, first) == expected
