"""What every frame is checked for: limits, thermal signs and blind channels."""
