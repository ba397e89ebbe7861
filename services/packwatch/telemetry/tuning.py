"""A process's memory management, set for work on frames."""

import gc


def tune_memory() -> None:
    # Imports and frames make many objects and few cycles.
    gc.set_threshold(100_000)
    # glibc gives back free memory beyond twice the largest block yet freed (see mallopt(3)).
    # Without a large one, a fit has its arrays paged in again at every step.
    bytes(8 << 20)
