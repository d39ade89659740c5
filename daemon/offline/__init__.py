"""Work that needs no broker: replay, export and simulated trials."""
