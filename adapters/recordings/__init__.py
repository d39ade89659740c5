"""Recordings: the files that `replay` reads and `export` writes."""
