"""Commands' side of talking to a running daemon."""
