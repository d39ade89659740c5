"""Reading text in any encoding, and writing results safely."""
