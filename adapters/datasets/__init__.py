"""Binary files, as named arrays. A new format is one reader, and one entry in `formats`."""
