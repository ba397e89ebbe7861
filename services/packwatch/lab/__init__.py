"""What `model`, `calibrate` and `reliability` do with bench data."""
