"""The processes that hold the beliefs, and their supervisor."""
