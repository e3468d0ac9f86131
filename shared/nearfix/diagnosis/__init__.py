"""Why data fit a site badly. A remedy is named only if trying it restores the fit."""

from nearfix.diagnosis.findings import Diagnosis, Finding
from nearfix.diagnosis.selection import diagnose, diagnose_epochs, diagnose_walk

__all__ = ["Diagnosis", "Finding", "diagnose", "diagnose_epochs", "diagnose_walk"]
