"""`nearfix simulate`: write a recording with its truth, or feed running stations."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from nearfix.errors import InputError
from nearfix_cli.impairment_options import Diffuse, HardwareSeed, Imperfection

EPOCHS, RAW_EPOCHS, USERS = 200, 50, 2


class SceneName(StrEnum):
    open = "open"
    room = "room"
    walls = "walls"
    hall = "hall"
    factory = "factory"
    studio = "studio"
    office = "office"


def _if_given(context: typer.Context, scene: SceneName) -> SceneName | None:
    """None leaves the scene to the site file. It is the open field unless that file states walls."""
    source = context.get_parameter_source("scene")
    return None if source is None or source.name == "DEFAULT" else scene


def simulate(
    site_file: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)],
    scene: Annotated[
        SceneName | None,
        typer.Option(
            help="The paper's open field, a drawn room, the site's own walls, or a demo's room. If the site file "
            "states walls, they replace the default.",
            callback=_if_given,
        ),
    ] = SceneName.open,
    snr_db: Annotated[float, typer.Option(metavar="DB", help="Per sample, over the mean direct-path power.")] = 20.0,
    block: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Cut this station's direct path. Can be repeated.")
    ] = None,
    blockage_every: Annotated[
        float, typer.Option(metavar="S", help="This often, cut all of a user's direct paths for a second. 0 is never.")
    ] = 0.0,
    rate: Annotated[float, typer.Option(metavar="HZ", help="Epochs a second. Users walk at up to 1.4 m/s.")] = 5.0,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Decides the room, the walks and the noise.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="OUT.npz", help="Write one user's epochs here.")] = None,
    front_end: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the raw output that this file describes. --out is then a folder."),
    ] = None,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="With --front-end: let the files grow at --rate, for nearfix feed.")
    ] = False,
    epochs: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help=f"With --out: how many epochs ({EPOCHS}; of raw output, {RAW_EPOCHS})."),
    ] = None,
    scatter: Annotated[
        bool, typer.Option("--scatter", help="With --out: independent places all over the area, not a walk.")
    ] = False,
    true_channels: Annotated[
        bool, typer.Option("--true-channels", help="With --out: keep the noise-free channels, for nearfix compare.")
    ] = False,
    hop_mhz: Annotated[
        float, typer.Option(min=0, metavar="MHZ", help="With --out: the span over which each look's carrier hops.")
    ] = 0.0,
    serve: Annotated[bool, typer.Option("--serve", help="Post to the site's stations until stopped.")] = False,
    users: Annotated[
        int | None, typer.Option(min=0, max=8, metavar="N", help=f"With --serve: users at the start ({USERS}).")
    ] = None,
    host: Annotated[str | None, typer.Option(help="With --serve: where the controls listen (127.0.0.1).")] = None,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="With --serve: their port (8005).")] = None,
    allow_unauthenticated: Annotated[
        bool, typer.Option("--allow-unauthenticated", help="With --serve: listen beyond loopback without tokens.")
    ] = False,
    imperfection: Imperfection = None,
    diffuse: Diffuse = None,
    hardware_seed: HardwareSeed = 0,
) -> None:
    """Simulate users at a site: write a recording with its truth, or feed running stations."""
    if serve == (out is not None):
        raise InputError("Pass either --out OUT.npz to write a recording, or --serve to feed running stations.")
    if serve and (epochs is not None or scatter):
        raise InputError("--epochs and --scatter shape a recording, so they go with --out, not with --serve.")
    if serve and true_channels:
        raise InputError("--true-channels adds to a recording, so it goes with --out, not with --serve.")
    if serve and hop_mhz:
        raise InputError("--hop-mhz goes with --out. With --serve, give each look's carrier in the site file.")
    if not serve and (users is not None or host or port or allow_unauthenticated):
        raise InputError("--users, --host, --port and --allow-unauthenticated go with --serve, not with --out.")
    if not -100 <= snr_db <= 100:
        raise InputError(f"--snr-db is {snr_db:g}, but it must be between -100 and 100.")
    if not 0.01 <= rate <= 1000:
        raise InputError(f"--rate is {rate:g}, but it must be between 0.01 and 1000 epochs a second.")
    if blockage_every != 0 and not 2 <= blockage_every <= 1e6:
        raise InputError(f"--blockage-every is {blockage_every:g}, but it must be from 2 to 1000000 seconds, or 0.")
    if blockage_every and scatter:
        raise InputError("--blockage-every needs a walk, but --scatter gives places with no times. Leave one out.")
    if front_end and (serve or true_channels or hop_mhz):
        raise InputError("--front-end writes files for nearfix feed, without --serve, --true-channels or --hop-mhz.")
    if real_time and not front_end:
        raise InputError("--real-time paces a radio's raw output, so it goes with --front-end.")
    if front_end and out is not None and out.suffix.lower() == ".npz":
        raise InputError(f"--out is {out}, but raw output is a folder with a file for each station. Name a folder.")
    if out is not None and not front_end and out.suffix.lower() != ".npz":
        raise InputError(f"--out is {out}, but recordings are written as .npz. Give it that ending.")

    from nearfix.site.file import load_site
    from nearfix.site.limits import MAX_HOP
    from nearfix_cli.terminal import remark
    from nearfix_simulator.scenes import Impaired
    from nearfix_simulator.sites import default_scene, named_scene, scene_caveats

    site = load_site(site_file)
    if hop_mhz and all(station.looks == 1 for station in site.stations):
        raise InputError(
            "--hop-mhz gives each look a carrier, but the site has one look. Set `looks` in the site file."
        )
    if not hop_mhz * 1e6 <= (widest := 1.99 * MAX_HOP * site.stations[0].radio.frequency):
        raise InputError(f"--hop-mhz is {hop_mhz:g}, but at this site's carrier it can be at most {widest / 1e6:.0f}.")
    blocked = [site.station(station_id).id for station_id in block or ()]
    scene_name = scene.value if scene else default_scene(site)
    ideal = named_scene(scene_name, site, seed, still=serve)
    surroundings = Impaired(ideal, imperfection_db=imperfection, diffuse_db=diffuse, hardware_seed=hardware_seed)
    remark("Note", scene_caveats(scene_name, site))

    if out is None:
        from nearfix_services import common
        from nearfix_simulator.service.app import DEFAULT_URL, create_simulator
        from nearfix_simulator.service.messages import UserChange, WorldChange
        from nearfix_simulator.service.world import World

        settings = common.load_settings(
            common.ServiceSettings, host=host, port=port, allow_unauthenticated=allow_unauthenticated
        )
        world = World(site, surroundings, seed)
        walkers = {f"ue{number + 1}": UserChange() for number in range(USERS if users is None else users)}
        cut = dict.fromkeys(blocked, True)
        world.change(WorldChange(snr_db=snr_db, blocked=cut, blockage_every_s=blockage_every, users=dict(walkers)))
        common.serve(create_simulator(world, settings, rate), settings, default_url=DEFAULT_URL)
    else:
        from nearfix.support.output import check_outputs
        from nearfix.support.text import counted, printable
        from nearfix_cli.terminal import progress, unwinding_on_termination
        from nearfix_simulator.recording import Take, record

        check_outputs([out], [site_file])
        count, interval = epochs or (RAW_EPOCHS if front_end else EPOCHS), None if scatter else 1 / rate
        take = Take(
            epochs=count,
            interval=interval,
            snr_db=snr_db,
            blocked=blocked,
            blockage_every=blockage_every,
            seed=seed,
            true_channels=true_channels,
            hop_span=hop_mhz * 1e6,
        )
        with unwinding_on_termination(), progress("Simulating", count) as advance:
            if front_end:
                from nearfix.front_ends import load_front_end
                from nearfix_simulator.capture import write_capture

                write_capture(out, load_front_end(front_end, site), surroundings, take, advance, real_time=real_time)
            else:
                record(out, site, surroundings, take, advance)
        size = f"{counted(count, 'epoch')} of {counted(len(site.stations), 'station')}"
        print(
            printable(f"Wrote {size} to {out}, with the true positions{'' if scatter or front_end else ' and times'}.")
        )
