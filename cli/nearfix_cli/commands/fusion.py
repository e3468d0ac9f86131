"""nearfix fusion"""

from typing import Annotated

import typer

from nearfix_cli.recording_options import FedBy, SiteFile, snapshot_site
from nearfix_cli.service_options import Algorithm, AllowUnauthenticated, Data, Host, Port


def fusion(
    site_file: SiteFile,
    front_end: FedBy = None,
    data: Data = None,
    database: Annotated[
        str | None,
        typer.Option(metavar="URL", help="A PostgreSQL database to share with replicas. NEARFIX_DATABASE."),
    ] = None,
    simulator: Annotated[
        str | None,
        typer.Option(metavar="URL", help="A simulator for the live map to control. NEARFIX_SIMULATOR."),
    ] = None,
    host: Host = None,
    port: Port = None,
    algorithm: Algorithm = None,
    allow_unauthenticated: AllowUnauthenticated = False,
) -> None:
    """Serve fusion: turn the stations' reports into fixes, and show them on the live map."""
    from nearfix.site.file import load_site
    from nearfix_services.common import load_settings, prepare, serve
    from nearfix_services.fusion.app import create_fusion_app
    from nearfix_services.fusion.settings import FusionSettings

    site = snapshot_site(load_site(site_file), front_end)
    settings = load_settings(
        FusionSettings,
        data=data,
        database=database,
        simulator=simulator,
        host=host,
        port=port,
        algorithm=algorithm,
        allow_unauthenticated=allow_unauthenticated,
    )
    prepare("fusion", settings)
    serve(create_fusion_app(site, settings, site_file.name), settings, default_url=site.fusion_url)
