"""Short names for decisions."""

import zlib

import numpy as np

_MOST_SHOWN = 8


def describe(z: np.ndarray, names: list[str] | None) -> str:
    """The entries that are not zero, by name. A long list is cut, and ends in a checksum that tells it from others."""
    if names is None and len(z) <= 6:
        return f"({', '.join(f'{entry + 0.0:.6g}' for entry in z)})"
    used = (np.abs(z) > 1e-9 * np.abs(z).max()).nonzero()[0]
    shown = [(names[j] if names else f"z{j}", z[j]) for j in used[:_MOST_SHOWN]]
    is_choice = bool((z[used] == 1).all())
    text = " + ".join(name for name, _ in shown) if is_choice else ", ".join(f"{n}={value:.6g}" for n, value in shown)
    if len(used) > _MOST_SHOWN:
        text += f" and {len(used) - _MOST_SHOWN} more (#{zlib.crc32(z.astype(np.float32).tobytes()):08x})"
    return text or "nothing"
