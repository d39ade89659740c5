"""Writes a stream's filter as C (`files`), builds it (`building`) and runs it (`library`)."""
