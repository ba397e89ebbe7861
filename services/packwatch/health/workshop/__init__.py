"""What the workshop's records mean for a pack: its logbook, and what each repair won."""
