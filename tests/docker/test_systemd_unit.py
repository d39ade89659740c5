import shutil
import sys

import pytest

from support.deployment import DOCKER, run_checker


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="this host has no systemd")
def test_systemd_understands_every_line(tmp_path):
    unit = tmp_path / "nextshot.service"
    text = (DOCKER / unit.name).read_text(encoding="utf-8")
    unit.write_text(text.replace("/opt/nextshot/bin/nextshot", sys.executable))  # it must exist
    # An unknown key or a bad value is only a warning, among any about the host's own units.
    assert unit.name not in run_checker("systemd-analyze", "verify", "--man=no", unit)
