"""Seeds that depend on what they are for, never on what ran before."""

import hashlib


def derive_seed(seed: int, *purpose: object) -> int:
    """Return a 32-bit seed for one purpose, as in `derive_seed(seed, "validation")`."""
    text = "\0".join(str(part) for part in (seed, *purpose))
    digest = hashlib.sha256(text.encode()).digest()
    return int.from_bytes(digest[:4], "little")
