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
        # What a frame may hold and still wait. These mean nothing without the flag `HAS_LIMITS`.
        ("min_v", "<f4"),
        ("max_v", "<f4"),
        ("max_c", "<f4"),
        ("max_a", "<f4"),
        ("cold_a", "<f4"),  # a charge that is too hard for the pack if it is frozen
        ("charging_s", "<u4"),  # event time since which frames have shown such a charge; else 0
        ("labels", "<u4"),  # a hash of the pack's labels
        ("cell_count", "<u2"),
        ("room", "<u2"),  # frames until the window is full
    ]
)
WINDOW_OPEN = 1
STALE = 2
# A pulse without this flag loads its pack. Each format has a flag of its own (format 2's was 4), so
# frames never wait in one format's form for a state that an earlier release could still read.
HAS_LIMITS = 8
# From this bit on, the flags hold the stamp of the rules that gave those limits.
STAMP_BIT = 8
