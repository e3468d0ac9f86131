"""Halves the first run's wait: while this process compiles the estimator, another compiles fusion into the cache."""

import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nearfix.fusion_centre import FusionCentre
from nearfix.numerics.jit import on_compiling
from nearfix.site.model import Site
from nearfix.support.workers import follow_parent, usable_cores


@contextmanager
def compiling_fusion_aside(site: Site) -> Iterator[None]:
    """Nothing starts if every kernel is cached. If the helper fails, this process compiles fusion itself."""
    helper = multiprocessing.get_context("spawn").Process(target=_compile_fusion, args=(site,), daemon=True)

    def start() -> None:
        if usable_cores() > 1 and sys.platform != "win32":  # there the cache has no lock to wait on
            with suppress(OSError):
                helper.start()

    try:
        with on_compiling(start):
            yield
    finally:
        if helper.pid is not None:
            helper.terminate()
            helper.join()


def _compile_fusion(site: Site) -> None:
    follow_parent()
    sys.stderr = None  # the parent has said that it compiles, and will meet any error itself
    FusionCentre(site).warm_up()
