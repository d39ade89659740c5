import pytest

from nextshot.algorithms.errors import InputError
from nextshot.daemon.service.shards import Shard, shard_of

NAMES = [f"q{index}" for index in range(300)]


def test_each_stream_has_one_shard_and_the_shares_are_even():
    shares = [[name for name in NAMES if Shard(index, 3).serves(name)] for index in (1, 2, 3)]
    assert sorted(name for share in shares for name in share) == sorted(NAMES)
    assert all(75 < len(share) < 125 for share in shares)


def test_a_new_shard_takes_streams_and_the_old_ones_swap_none():
    assert all(shard_of(name, 4) in (4, shard_of(name, 3)) for name in NAMES)


def test_the_split_is_the_same_in_every_release():
    assert [shard_of(name, 3) for name in NAMES[:8]] == [2, 3, 2, 2, 1, 2, 2, 1]


@pytest.mark.parametrize("text", ["0/2", "3/2", "1", "a/b", "1/0"])
def test_a_bad_shard_is_refused(text):
    with pytest.raises(InputError, match="from 1 to N"):
        Shard.parse(text)
