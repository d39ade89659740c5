"""The client that lab scripts use."""
