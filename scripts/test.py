"""Installs nextshot into `.venv` and runs the tests. Options go to pytest."""

import sys

from environment import install, run

install("test")
sys.exit(run("pytest", "-n", "auto", "--maxprocesses=4", "--dist=loadfile", *sys.argv[1:]))
