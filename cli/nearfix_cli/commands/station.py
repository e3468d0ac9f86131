"""nearfix station"""

from typing import Annotated

import typer

from nearfix_cli.recording_options import FedBy, SiteFile, snapshot_site
from nearfix_cli.service_options import Algorithm, AllowUnauthenticated, Data, Host, Port


def station(
    site_file: SiteFile,
    station_id: Annotated[str, typer.Argument(metavar="ID", help="The station's id in the site file.")],
    front_end: FedBy = None,
    data: Data = None,
    host: Host = None,
    port: Port = None,
    algorithm: Algorithm = None,
    estimator: Annotated[
        str | None, typer.Option(metavar="MODULE:NAME", help="Your own estimator, by import path. NEARFIX_ESTIMATOR.")
    ] = None,
    allow_unauthenticated: AllowUnauthenticated = False,
) -> None:
    """Serve one station: take snapshots, report to fusion, and refine channels with its priors."""
    from nearfix.site.file import load_site
    from nearfix_services.common import load_settings, serve
    from nearfix_services.station.app import create_station_app
    from nearfix_services.station.settings import StationSettings

    site = snapshot_site(load_site(site_file), front_end)
    settings = load_settings(
        StationSettings,
        data=data,
        host=host,
        port=port,
        algorithm=algorithm,
        estimator=estimator,
        allow_unauthenticated=allow_unauthenticated,
    )
    serve(create_station_app(site, station_id, settings), settings, default_url=site.station(station_id).url)
