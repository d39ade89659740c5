"""The HTTP server and its Prometheus metrics."""
