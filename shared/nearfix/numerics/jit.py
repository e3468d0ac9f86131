"""The decorators that compile a function with Numba's `njit`.

| Decorator | For a function that                                                                     |
|-----------|-----------------------------------------------------------------------------------------|
| `kernel`  | Python calls. It is cached on disk, with all that it calls                              |
| `inner`   | only compiled code calls                                                                |
| `inlined` | only compiled code calls, from one or two places                                        |
| `by_kind` | has a form for each type of its first argument                                          |

Numba optimises each function together with all that it calls, so a large function is compiled again at every level
above it. Few levels therefore make a short first run, and `inlined` takes a level away. Numba also counts references
to each array argument, atomically, unless the function calls no other. So hot code passes records in place of small
arrays, and inlines its helpers.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from nearfix.numerics.jit_cache import cache_on_disk, on_compiling

__all__ = ["by_kind", "inlined", "inner", "intp", "kernel", "on_compiling"]

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = _OPTIONS | {"no_cpython_wrapper": True}

intp = cast(Callable[[int], int], np.intp)
"""Wrap a constant in this to pass it to another kernel, or Numba compiles that kernel again for each value."""


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL. Import what it calls with `from nearfix.… import`."""
    compiled = numba.njit(**_OPTIONS, nogil=True)(function)
    if not numba.config.DISABLE_JIT:
        cache_on_disk(compiled)
    return cast(Function, compiled)


def inner(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, numba.njit(**_INNER)(function))


def inlined(function: Function) -> Function:
    """As `inner`, but the function's body is compiled as part of its caller's."""
    return cast(Function, numba.njit(**_INNER, inline="always")(function))


def _chooser(kind: type, form: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *types: form if types[0].instance_class is kind else None


def by_kind(forms: dict[type, Callable[..., Any]]) -> Callable[[Function], Function]:
    """Make a kernel whose body is one of `forms`, chosen when it is compiled by its first argument's named tuple.

    The decorated function gives the signature and the contract.
    """

    def decorate(declared: Function) -> Function:
        @wraps(declared)
        def call(*arguments: Any) -> Any:  # with NUMBA_DISABLE_JIT
            return forms[type(arguments[0])](*arguments)

        del call.__wrapped__
        for kind, form in forms.items():
            overload(call, jit_options=_INNER, strict=False)(_chooser(kind, form))
        return cast(Function, call)

    return decorate
