"""Reading a log's times, and putting its frames in their order."""
