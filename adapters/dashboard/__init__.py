"""The dashboard's page, and the figures behind its charts."""
