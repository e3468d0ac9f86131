"""The formats of `locate` that programs read, and the choice among all formats."""

import json
from typing import Any, Literal

from nearfix.geodesy import geojson, ts29572
from nearfix.geodesy.earth import Earth
from nearfix.tracking import tum
from nearfix_cli.locating.rows import Contents, Formatter, Row, UserTrack
from nearfix_cli.locating.tables import Csv, Table

Format = Literal["table", "json", "csv", "geojson", "3gpp", "tum"]


class JsonLines(Formatter):
    def line(self, row: Row) -> str:
        fields = row.fix_fields() | self._error(row.error)
        if row.state:
            fields["track"] = row.state.to_dict() | self._error(row.state_error)
        return _json_line(fields)

    def _error(self, error: float | None) -> dict[str, float | None]:
        return {"error_m": error} if self.contents.with_errors else {}


class GeoJson(Formatter):
    """One FeatureCollection, with a feature on each line: the stations, each epoch's, and the tracks."""

    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        self._earth = Earth(contents.site)

    def header(self) -> str:
        stations = _further(geojson.station_points(self._earth, self.contents.site))
        return '{"type":"FeatureCollection","features":[\n' + stations.removeprefix(",")

    def line(self, row: Row) -> str:
        estimates = [row.fix_fields(), row.best_fields()] if row.state else [row.fix_fields()]
        return "".join(_further(geojson.features(self._earth, estimate)) for estimate in estimates)

    def footer(self, tracks: list[UserTrack]) -> str:
        lines = []
        for user, _, track in tracks:
            is_ok = track.statuses == "ok"
            lines += geojson.track_lines(self._earth, user, track.positions[track.order], is_ok[track.order])
        return _further(lines) + "]}\n"


class LocationData(Formatter):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        self._earth = Earth(contents.site)

    def line(self, row: Row) -> str:
        return _json_line(ts29572.location(self._earth, row.best_fields()))


class Tum(Formatter):
    def header(self) -> str:
        return tum.HEADER

    def line(self, row: Row) -> str:
        return tum.tum_line(self.contents.site, row.best_fields())


FORMATTERS: dict[Format, type[Formatter]] = {
    "table": Table,
    "json": JsonLines,
    "csv": Csv,
    "geojson": GeoJson,
    "3gpp": LocationData,
    "tum": Tum,
}


def _json_line(fields: dict[str, Any]) -> str:
    return json.dumps(fields, separators=(",", ":")) + "\n"


def _further(features: list[dict[str, Any]]) -> str:
    return "".join("," + _json_line(feature) for feature in features)
