"""The outside world: MQTT, the journal, files, HTTP and the instrument client."""
