"""The figures that `replay` draws."""
