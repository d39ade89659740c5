"""First step: a measurement is checked, timed and turned into rows."""
