"""Logs and bench tables, read as people and loggers save them."""
