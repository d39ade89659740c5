"""The figure that `replay --plot` draws."""
