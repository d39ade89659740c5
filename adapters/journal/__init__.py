"""Each stream's measurements and checkpoints on disk."""
