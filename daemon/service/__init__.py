"""What the streams share: start-up, the broker's connection and the dashboard."""
