"""One module for each command: it is named after the command, and its `main` is the command."""
