"""One served stream: a measurement goes to its recorder, and from the journal to its worker."""
