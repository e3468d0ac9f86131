"""The methods' scores side by side: a column for each method."""

from collections.abc import Sequence

import numpy as np

from nearfix.site.model import Site
from nearfix.support.text import printable
from nearfix.types import FloatArray
from nearfix_cli.comparing.scoring import Result
from nearfix_cli.locating.tally import having, length


def table(site: Site, results: Sequence[Result]) -> str:
    columns = [_cells(site, result) for result in results]
    rows = [["", *(printable(result.name) for result in results)]]
    rows += [[label, *(column[label] for column in columns)] for label in columns[0]]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("   ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in rows)


def _cells(site: Site, result: Result) -> dict[str, str]:
    """The rows that need a truth are left out where there is none."""
    fixes = result.fixes
    scored = fixes[~np.isnan(fixes["error"])]
    cells = {"Share of ok fixes": _share(len(having(fixes, "ok")), len(fixes))}
    if len(scored):
        ok = having(scored, "ok")
        median = float(np.median(scored["error"]))
        tail = float(np.quantile(scored["error"], 0.9, method="higher"))  # no interpolation, since it may be infinite
        cells |= {
            "Position error, median": _error(median),
            "Position error, 90th percentile": _error(tail),
            f"Ok yet over {site.ok_error:g} m wrong": _share(int(np.sum(ok["error"] > site.ok_error)), len(scored)),
            "Truth in the 95% region, ok fixes": _share(ok["inside"].sum(), len(ok)),
            "Truth in the 95% region, all": _share(scored["inside"].sum(), len(scored)),
        }
    cells["Time for a fix, median"] = f"{1e3 * np.median(result.seconds):.3g} ms"
    if len(result.channel_errors):
        cells["Channel error (NMSE), median"] = f"{np.median(decibels(result.channel_errors)):.1f} dB"
        cells["Beamforming loss, median"] = f"{abs(np.median(decibels(result.beamforming_losses))):.3f} dB"
    return cells


def decibels(ratios: FloatArray) -> FloatArray:
    return 10 * np.log10(np.maximum(ratios, 1e-30))


def _share(count: int, total: int) -> str:
    return f"{count / total:.1%}" if total else "-"


def _error(metres: float) -> str:
    return length(metres) if np.isfinite(metres) else "no position"
