"""`nearfix deploy`: the files that run a site in containers."""

import json
import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from nearfix.errors import InputError
from nearfix_cli.commands.simulate import SceneName
from nearfix_cli.recording_options import FedBy, snapshot_site

deploy = typer.Typer(no_args_is_help=True, help="Write the files that run a site in containers.")

LOCAL_IMAGE = "nearfix:local"


def _image(name: str) -> str:
    if not re.fullmatch(r"[a-z0-9][A-Za-z0-9_./:@-]*", name):
        raise typer.BadParameter("expected the name of an image, such as registry.example/nearfix:1.")
    return name


SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write into.")]
Image = Annotated[str, typer.Option(metavar="NAME", callback=_image, help="The image to run.")]


@deploy.command()
def compose(
    site_file: SiteFile,
    out: Out = Path(),
    image: Image = LOCAL_IMAGE,
    build: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The nearfix source tree that Compose builds the image from.",
            show_default="the current folder, if it is one and --image is not given",
        ),
    ] = None,
    simulator: Annotated[
        bool, typer.Option(help="Feed the stations simulated users. Leave out for real radios.")
    ] = True,
    scene: Annotated[
        SceneName | None,
        typer.Option(
            help="What surrounds the simulated users.",
            show_default="the room of the built-in site that has these stations, or else as for simulate",
        ),
    ] = None,
    tokens: Annotated[bool, typer.Option(help="Require tokens, which are made once and kept in .env.")] = False,
    front_end: FedBy = None,
) -> None:
    """Write docker-compose.yml, with a container for fusion, each station and the simulator."""
    from nearfix.site.file import load_site
    from nearfix.support.text import printable
    from nearfix_cli.deploy.compose import map_url, project, published_ports
    from nearfix_cli.deploy.files import write
    from nearfix_cli.deploy.layout import station_name
    from nearfix_cli.deploy.simulation import simulator_options

    if build is not None and not _is_source_tree(build):
        raise InputError(f"{build} is not the nearfix source tree. Give --build the folder that holds its Dockerfile.")
    if build is None and image == LOCAL_IMAGE and _is_source_tree(Path()):
        build = Path()
    if scene is not None and not simulator:
        raise InputError("--scene is the simulator's, but --no-simulator leaves that out. Drop one of them.")
    site = snapshot_site(load_site(site_file), front_end)
    simulation = simulator_options(site, scene and scene.value) if simulator else None
    files = project(site, out, image=image, build=build, simulation=simulation, tokens=tokens)
    write(files, site_file)

    print(printable(f"Wrote {', '.join(str(file.path) for file in files)}."))
    print(f"  {map_url(site)}  fusion and the live map")
    ports = published_ports(site)
    for station in site.stations:
        print(f"  http://127.0.0.1:{ports[station_name(station.id)]}  station {station.id}")
    if build is None and image == LOCAL_IMAGE:
        print(f"Build the image first, in the nearfix source tree: docker build --tag {image} .")
    enter = "" if out.resolve() == Path.cwd() else f"cd {shlex.quote(str(out))} && "
    print(printable(f"Start it with: {enter}docker compose up"))


@deploy.command()
def kubernetes(
    site_file: SiteFile,
    out: Out = Path("kubernetes"),
    image: Image = LOCAL_IMAGE,
    replicas: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Of fusion.")] = 2,
    database: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="NEARFIX_DATABASE",
            help="Your own PostgreSQL. Prefer the variable: other users can see a command line.",
            show_default="a PostgreSQL pod among the manifests",
        ),
    ] = None,
    rate: Annotated[
        int, typer.Option(metavar="HZ", min=1, max=10**6, help="Fixes a second, of all users, to size the claims for.")
    ] = 25,
    retention_s: Annotated[
        int, typer.Option(metavar="SECONDS", min=1, max=10**9, help="How long the services keep data.")
    ] = 86_400,
    front_end: FedBy = None,
) -> None:
    """Write manifests for the stations, replicas of fusion on PostgreSQL, and their tokens."""
    from nearfix.site.file import load_site
    from nearfix.support.text import printable
    from nearfix_cli.deploy.claims import earlier_gib, needed_gib
    from nearfix_cli.deploy.files import write
    from nearfix_cli.deploy.kubernetes import MANIFEST, manifests
    from nearfix_cli.deploy.layout import POSTGRES

    if database is not None and not re.fullmatch(r"postgres(ql)?(\+\w+)?://\S+", database):
        raise InputError("Replicas share a PostgreSQL database. Give a URL like postgresql://USER:PASSWORD@HOST/NAME.")
    site = snapshot_site(load_site(site_file), front_end)
    needed = {
        name: gib for name, gib in needed_gib(site, rate * retention_s).items() if name != POSTGRES or not database
    }
    earlier = earlier_gib(out / MANIFEST)
    claims = {name: earlier.get(name, gib) for name, gib in needed.items()}
    files = manifests(
        site, out, image=image, replicas=replicas, database=database, retention=retention_s, claims=claims
    )
    write(files, site_file)

    print(printable(f"Wrote {files[0].path}, and the tokens in {files[1].path}. Keep that one out of version control."))
    print(f"{rate} fixes a second, kept for {retention_s} s, need claims of {sum(needed.values())} GiB in all.")
    if image == LOCAL_IMAGE:
        print(f"The nodes must already hold the image {image}. To pull one from your registry, name it with --image.")
    print("Apply them in a namespace of their own:")
    print("  kubectl create namespace nearfix")
    print(printable(f"  kubectl apply --server-side --namespace nearfix --filename {shlex.quote(str(out))}"))
    if short := [name for name in claims if claims[name] < needed[name]]:
        print("These claims keep their earlier, smaller size, which applying cannot change. Grow them afterwards:")
    for name in short:
        patch = json.dumps({"spec": {"resources": {"requests": {"storage": f"{needed[name]}Gi"}}}})
        print(f"  kubectl patch --namespace nearfix pvc data-{name}-0 --patch {shlex.quote(patch)}")


def _is_source_tree(folder: Path) -> bool:
    return (folder / "Dockerfile").is_file() and (folder / "shared" / "nearfix").is_dir()
