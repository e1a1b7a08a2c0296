"""Pixels as a PNG file."""

import struct
import zlib

import numpy as np
from numpy.typing import NDArray


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def encode(rgba: NDArray[np.uint8], dpi: int) -> bytes:
    """Opaque, and with no row filtered. For flat colours that is smaller than Pillow's search for the best
    filter makes it, in a fifth of the time."""
    height, width, _ = rgba.shape
    rows = np.zeros((height, 1 + 3 * width), np.uint8)
    for channel in range(3):
        rows[:, 1 + channel :: 3] = rgba[:, :, channel]
    dots_a_metre = round(dpi / 0.0254)
    return (
        b"\x89PNG\r\n\x1a\n"
        + _chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0))
        + _chunk(b"pHYs", struct.pack(">IIB", dots_a_metre, dots_a_metre, 1))
        + _chunk(b"IDAT", zlib.compress(rows.data, 3))
        + _chunk(b"IEND", b"")
    )
