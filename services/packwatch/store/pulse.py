"""The pulse: the few bytes about a pack that change with every frame.

It holds enough to tell that a frame can simply be added to the window, so that most frames never
load the pack's state and a worker needs to remember nothing between batches.
"""

import numpy as np

PULSE = np.dtype(
    [
        ("token", "<u8"),  # changes with every write; a writer must know the last one
        ("newest_s", "<f8"),  # event time of the newest frame; NaN before the first
        ("heard_s", "<f8"),  # wall-clock time at which a frame last arrived
        ("sob", "<f4"),  # of the newest frame; NaN where it has under two cells
        ("spread_v", "<f4"),
        ("source", "<u4"),  # which Kafka partition sent last; 0 for HTTP
        ("flags", "<u4"),
        ("wake_ms", "<i8"),  # event time at which the window is complete, or an alert may resolve
        ("signature", "<i8"),  # of the last frame; see `health.watch.screen`
        ("min_v", "<f8"),
        ("max_v", "<f8"),
        ("max_c", "<f8"),
        ("labels", "<u4"),  # a hash of the pack's labels
        ("cell_count", "<u2"),
        ("room", "<u2"),  # frames until the window is full
    ]
)
WINDOW_OPEN = 1
STALE = 2
