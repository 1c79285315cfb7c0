"""Loops that Numba compiles on first use and keeps on disk."""

import functools
import pickle
import threading
from collections.abc import Callable
from typing import Any

from eegemo.core.garbage import collector_paused

Kernel = Callable[..., Any]

# LLVM's flags that let sums be vectorised. Unlike full fast-math, they still carry NaN through.
_REORDER_FLAGS = {"reassoc", "contract", "nsz"}
_COMPILING = threading.Lock()  # threads that need a kernel at once compile it only once


def kernel(*arguments: str, reorder: bool = False) -> Callable[[Kernel], Kernel]:
    """Decorator: compile a function for these argument types, to run without the GIL.

    A type is spelt as in Numba. A leading `const` admits read-only arrays too. Each kernel has
    this one signature, so processes that fill the cache at once all write the same entry.

    The function may use constants of its own file only. Numba compiles them in, and compiles again
    only when that file changes.

    Args:
        arguments: The type of each argument, such as `const f8[:, ::1]`.
        reorder: Allow floating-point sums to be regrouped.
    """

    def decorate(function: Kernel) -> Kernel:
        @functools.cache
        def compile_once() -> Kernel:
            with collector_paused():
                return _compile(function, arguments, reorder)

        @functools.wraps(function)
        def call(*values: Any) -> Any:
            with _COMPILING:
                compiled = compile_once()
            return compiled(*values)

        return call

    return decorate


def _compile(function: Kernel, arguments: tuple[str, ...], reorder: bool) -> Kernel:
    """Compile a function, or load it from Numba's cache on disk."""
    import numba

    jit = functools.partial(
        numba.njit,
        _signature(arguments),
        nogil=True,
        error_model="numpy",  # a division by zero gives inf or NaN, and does not raise
        fastmath=_REORDER_FLAGS if reorder else False,
    )
    try:
        return jit(cache=True)(function)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        # Neither the package nor the user's cache folder can be written, or the entry is damaged.
        return jit(cache=False)(function)


def _signature(arguments: tuple[str, ...]) -> tuple[Any, ...]:
    """Parse the arguments' types with Numba, and make those with a leading `const` read-only."""
    from numba.core.sigutils import normalize_signature

    # A comma after each type makes Numba read even a single one as a tuple.
    spelling = "".join(f"{argument.removeprefix('const ')}," for argument in arguments)
    numba_types, _ = normalize_signature(spelling)
    signature = []
    for argument, numba_type in zip(arguments, numba_types, strict=True):
        is_const = argument.startswith("const ")
        signature.append(numba_type.copy(readonly=True) if is_const else numba_type)
    return tuple(signature)
