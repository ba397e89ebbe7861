"""A window of frames, its summaries, and the bounded history that they make."""
