"""The broker, the connection to it, and what its messages mean."""
