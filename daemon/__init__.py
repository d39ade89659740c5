"""The config file, the loop that joins adapters to algorithms, and the command line."""
