"""Recognising which column of a sheet holds what."""
