"""The commands that read and write files, run in this process."""

import json
import sys
from unittest import mock

import pytest

from nextshot.daemon.cli import main


def nextshot(capsys, *arguments):
    """The exit code, standard output and standard error."""
    capsys.readouterr()
    with (
        mock.patch.object(sys, "argv", ["nextshot", *map(str, arguments)]),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return stop.value.code or 0, *capsys.readouterr()


def replayed(capsys, config, recording, *options):
    """The final estimate of a replay that has to succeed."""
    code, out, err = nextshot(capsys, "replay", config, recording, "--json", *options)
    assert code == 0, err
    return json.loads(out)
