"""Frames and profiles, and how messages become them."""
