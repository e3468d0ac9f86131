"""The decorators that compile a kernel with Numba and cache it on disk."""

import gc
import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload

from nearfix.numerics.jit_pipeline import Compiler, shortcuts

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": Compiler}
_INNER = _OPTIONS | {"no_cpython_wrapper": True}
_IMPORT = re.compile(rb"^from nearfix\.([\w.]+) import", re.MULTILINE)

intp = cast(Callable[[int], int], np.intp)
"""Wrap a constant in this to pass it to another kernel, or Numba compiles that kernel again for each value."""


def _announce() -> None:
    if sys.stderr is not None:
        print("Compiling the kernels that this site needs. This happens once, and can take a minute.", file=sys.stderr)


class _Listener(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], object]) -> None:
        self._action = cache(action)

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("nearfix"):
            self._action()

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Listener(_announce))


def on_compiling(action: Callable[[], object]) -> AbstractContextManager[object]:
    """Within this context, call `action` once if a kernel is not in the cache, just before it is compiled."""
    return cast(AbstractContextManager[object], event.install_listener("numba:compile", _Listener(action)))


@cache
def _fingerprint(file: Path) -> str:
    """A hash of a kernel's file and of the library's files that it imports: Numba itself watches only the first."""
    files, digest = [file], hashlib.sha256()
    for source in files:
        digest.update(text := source.read_bytes())
        if source == file or b"from nearfix.numerics.jit import" in text:
            for module in _IMPORT.findall(text):
                imported = Path(__file__).parent.parent / f"{module.decode().replace('.', '/')}.py"
                files += [imported] * (imported.exists() and imported not in files and module != b"types")
    return digest.hexdigest()[:12]


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, keyed by the source's content and not its place, and proof against damaged files."""

    _cache_path: str

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _fingerprint(Path(inspect.getfile(function)))
        self._cache_path = str(Path(numba.config.CACHE_DIR, "nearfix")) if numba.config.CACHE_DIR else self._cache_path
        Path(self._cache_path).mkdir(exist_ok=True)
        self._name_on_disk = f"{self._impl.filename_base}-{stamp}"
        self._cache_file = caching.IndexDataCacheFile(self._cache_path, self._name_on_disk, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a cut-off file can fail to unpickle in any way
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk or a damaged index costs only the next start's time
            super().save_overload(signature, compiled)

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Of processes that start together, one compiles, and the others wait and load its work."""
        with ExitStack() as stack:
            stack.enter_context(global_compiler_lock)
            if gc.isenabled():  # the compiler makes millions of small objects
                gc.disable()
                stack.callback(gc.enable)
            if sys.platform != "win32":
                import fcntl

                with suppress(OSError):
                    lock = stack.enter_context(Path(self._cache_path, f"{self._name_on_disk}.lock").open("a"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def inner(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, numba.njit(**_INNER)(function))


def lean(function: Function) -> Function:
    """As `inner`, for a function that neither makes nor returns arrays: it is spared their atomic reference counts."""
    return cast(Function, numba.njit(**_INNER, _nrt=False)(function))


def _chooser(kind: type, form: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *types: form if types[0].instance_class is kind else None


def by_kind(
    forms: dict[type, Callable[..., Any]], *, lean_forms: tuple[type, ...] = ()
) -> Callable[[Function], Function]:
    """Make a kernel whose body is one of `forms`, chosen when it is compiled by its first argument's named tuple.

    The decorated function gives the signature and the contract. The `lean_forms` are as `lean`, the rest as `inner`.
    """

    def decorate(declared: Function) -> Function:
        @wraps(declared)
        def call(*arguments: Any) -> Any:  # with NUMBA_DISABLE_JIT
            return forms[type(arguments[0])](*arguments)

        del call.__wrapped__
        for kind, form in forms.items():
            options = _INNER | ({"_nrt": False} if kind in lean_forms else {})
            overload(call, jit_options=options, strict=False)(_chooser(kind, form))
        return cast(Function, call)

    return decorate


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL. Import what it calls with `from nearfix.… import`."""
    compiled = numba.njit(**_OPTIONS, nogil=True)(function)
    if numba.config.DISABLE_JIT:
        return function
    compiled._compiler.compile = shortcuts()(compiled._compiler.compile)
    with suppress(RuntimeError, OSError):  # no writable folder anywhere: compile on every start instead
        compiled._cache = store = _Cache(function)
        compiled.compile = store.alone()(compiled.compile)
    return cast(Function, compiled)
