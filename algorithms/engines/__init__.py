"""The engines: each holds the belief of one model."""
