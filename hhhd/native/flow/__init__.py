"""The C that decodes flow export and holds its records."""
