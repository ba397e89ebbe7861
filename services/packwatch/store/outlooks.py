"""An outlook as Redis holds it: its JSON, compressed. Before format 3 it was plain."""

import cramjam

from packwatch.health.report import Outlook


def stored_outlook(outlook: Outlook) -> bytes:
    return bytes(cramjam.zstd.compress(outlook.model_dump_json().encode()))


def outlook_json(stored: bytes) -> bytes:
    """What is not compressed comes back as it is, for its reader to accept or refuse."""
    try:
        return bytes(cramjam.zstd.decompress(stored))
    except cramjam.DecompressionError:
        return stored
