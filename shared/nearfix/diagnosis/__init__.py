"""Why data fit a site badly. `corrections` is the table of mistakes, and the library's own loop scores each."""

from nearfix.diagnosis.findings import Diagnosis, Finding
from nearfix.diagnosis.selection import diagnose, diagnose_epochs, diagnose_walk

__all__ = ["Diagnosis", "Finding", "diagnose", "diagnose_epochs", "diagnose_walk"]
