"""Installs nextshot into `.venv` and runs `nextshot demo`, with any options given here."""

import sys

from environment import install, run

install()
sys.exit(run("nextshot", "demo", *sys.argv[1:]))
