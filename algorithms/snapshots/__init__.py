"""A belief as bytes, and the migration of older ones."""
