"""The peer: a Quix Streams application that keeps a rolling minute of voltages per pack, and
computes SOB and a median outlier score. Its settings are the library's defaults.

Prints the CPU seconds that `COUNT` records took. Usage: peer.py BOOTSTRAP TOPIC COUNT STATE_DIR
"""

import sys
import time
from pathlib import Path

import numpy as np
from quixstreams import Application

WINDOW_FRAMES = 6
started_s = []


def score(frame, state):
    if not started_s:
        started_s.append(time.process_time())
    window = [*state.get("window", []), frame["cell_voltages_v"]][-WINDOW_FRAMES:]
    state.set("window", window)
    cells_v = np.array(window, float)
    mean_v = cells_v.mean(axis=0)
    deviation_v = np.abs(mean_v - np.median(mean_v))
    return {
        "sob": float(cells_v[-1].var() / cells_v[-1].mean() ** 2),
        "outlier": float(deviation_v.max() / max(np.median(deviation_v), 1e-3)),
    }


if __name__ == "__main__":
    bootstrap, topic, count, state_dir = sys.argv[1:]
    app = Application(
        bootstrap,
        consumer_group=f"{topic}.{Path(state_dir).name}",
        auto_offset_reset="earliest",
        state_dir=state_dir,
        loglevel="ERROR",
    )
    app.dataframe(app.topic(topic, key_deserializer="str")).apply(score, stateful=True)
    app.run(count=int(count), timeout=120, collect=False)
    print(time.process_time() - started_s[0])
