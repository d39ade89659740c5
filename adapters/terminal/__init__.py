"""Text for people: tables, quantities and starter configs."""
