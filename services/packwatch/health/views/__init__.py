"""A pack's state as people read it: its report, its digest and its trends."""
