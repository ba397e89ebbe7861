"""Turning a sheet's rows into frames."""
