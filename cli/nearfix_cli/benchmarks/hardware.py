"""What a measurement ran on."""

import platform
import re
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from nearfix.support.workers import usable_cores


def describe_hardware() -> str:
    """The processor, the system and the numerical libraries, in one line."""
    processor = _field("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "Numba"))
    return f"{processor}, {usable_cores()} cores, {platform.system()}, Python {platform.python_version()}, {libraries}"


def peak_memory() -> int | None:
    """The most bytes that this process has held, or None where the system does not say."""
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Linux's getrusage carries the parent's peak over to a child, so ask for this process's own.
    kibibytes = _field("/proc/self/status", "VmHWM")
    return 1024 * int(kibibytes.split()[0]) if kibibytes else None


def _field(path: str, name: str) -> str | None:
    with suppress(OSError):
        if match := re.search(rf"^{name}\s*:\s*(.+)$", Path(path).read_text(), re.MULTILINE):
            return match[1]
    return None
