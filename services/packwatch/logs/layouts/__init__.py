"""The ways in which logs are written. Each file ends in one `Layout`."""
