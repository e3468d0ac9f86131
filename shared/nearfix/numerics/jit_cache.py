"""The kernels' cache on disk, and the notice that one is being compiled.

Numba's own `cache=True` misses a change in a function that a kernel imports, and fails for good on a damaged file.
It has no public way to add those checks, so `_Cache` extends its class. Run the tests when raising Numba's version.
"""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import caching, event
from numba.core.compiler_lock import global_compiler_lock

_LIBRARY = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from nearfix\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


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


def _imported_files(source: str) -> Iterator[Path]:
    """The library's files that a source imports from, or imports as modules."""
    for module, names in _IMPORT.findall(source):
        path = _LIBRARY.joinpath(*module.split("."))
        for candidate in [path / name for name in re.findall(r"\w+", names)] if path.is_dir() else [path]:
            if candidate.with_suffix(".py").exists():
                yield candidate.with_suffix(".py")


@cache
def _fingerprint(file: Path) -> str:
    """A hash of a kernel's file, of the library's files that it imports, and so on through those that are compiled."""
    files = [file]
    digest = hashlib.sha256()
    for path in files:
        source = path.read_text(encoding="utf-8")
        digest.update(source.encode())
        if path == file or "from nearfix.numerics.jit import" in source:
            files.extend(imported for imported in _imported_files(source) if imported not in files)
    return digest.hexdigest()[:12]


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, keyed by the sources' content and not their place, and proof against damaged files."""

    _cache_path: str

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if numba.config.CACHE_DIR:
            self._cache_path = str(Path(numba.config.CACHE_DIR, "nearfix"))
        Path(self._cache_path).mkdir(exist_ok=True)
        stamp = _fingerprint(Path(inspect.getfile(function)))
        name = f"{self._impl.filename_base}-{stamp}"
        self._cache_file = caching.IndexDataCacheFile(self._cache_path, name, stamp)
        self._lock_file = Path(self._cache_path, f"{name}.lock")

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
    def locked(self) -> Iterator[None]:
        """Of processes that start together, one compiles, and the others wait and load its work."""
        with global_compiler_lock, ExitStack() as stack:  # always in this order, so that threads cannot deadlock
            if sys.platform != "win32":
                import fcntl

                with suppress(OSError):
                    fcntl.flock(stack.enter_context(self._lock_file.open("a")), fcntl.LOCK_EX)
            yield


def cache_on_disk(dispatcher: Any) -> None:
    """Give a function from `njit` this cache. With no writable folder anywhere, it is compiled on every start."""
    with suppress(RuntimeError, OSError):
        dispatcher._cache = store = _Cache(dispatcher.py_func)
        dispatcher.compile = store.locked()(dispatcher.compile)
