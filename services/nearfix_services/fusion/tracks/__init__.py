"""Each user's track, kept in the database beside the fixes."""

from nearfix_services.fusion.tracks.formats import FormatInQuery, formatted
from nearfix_services.fusion.tracks.order import TimedFix
from nearfix_services.fusion.tracks.routes import add_track_routes
from nearfix_services.fusion.tracks.store import Tracks

__all__ = ["FormatInQuery", "TimedFix", "Tracks", "add_track_routes", "formatted"]
