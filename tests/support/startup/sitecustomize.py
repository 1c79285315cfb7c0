"""Spares the processes that tests start most of their garbage collection.

Such a process lives for seconds, and would spend a fifth of them in walking through the libraries
that it imports, both as it imports them and as it ends.
"""

import atexit
import gc

gc.set_threshold(100_000)  # new objects between collections, where the default is 700 or 2,000
atexit.register(gc.freeze)
