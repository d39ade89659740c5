"""A whole stream: its rival models, their supervision, and the figures that users read."""
