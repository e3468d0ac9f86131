"""`nearfix init`: a site file to start from."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from nearfix.errors import InputError


def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The site file to write.")] = Path("site.toml"),
    template: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="paper: straight arrays in the open. hall: the same indoors. factory: wideband panels, fixes in 3D. "
            "studio: antennas spread over a ceiling. 5g-hall: 5G radio units. bluetooth-ceiling: Bluetooth locators. "
            "The last two come with a front-end file.",
        ),
    ] = "paper",
) -> None:
    """Write a commented site file, which works as it is with simulate, locate and the services."""
    from nearfix.support.output import replacing
    from nearfix.support.text import listing, printable, quoted
    from nearfix_cli.templates import FRONT_ENDS, commented_site
    from nearfix_cli.terminal import say
    from nearfix_simulator.sites import PRESETS, RADIO_PRESETS

    presets, name = PRESETS | RADIO_PRESETS, template.strip().lower()
    if (preset := presets.get(name)) is None:
        raise InputError(f"There is no template {quoted(template)}. The templates are {listing(presets)}.")
    texts = {file: commented_site(preset.site(), preset.summary)}
    if name in FRONT_ENDS:
        texts[front_end := file.parent / f"{file.stem}-front-end.toml"] = FRONT_ENDS[name]
    if taken := [path for path in texts if path.is_file()]:
        raise InputError(f"{taken[0]} exists, and init never replaces a file. Choose another name.")
    for path, text in texts.items():
        with replacing(path) as stream:
            stream.write(text.encode())

    def word(path: Path) -> str:
        return printable(shlex.quote(f"./{path}" if str(path).startswith("-") else str(path)))

    site, recording, plot = word(file), word(file.with_suffix(".npz")), word(file.with_suffix(".png"))
    scene = "" if preset.scene == "open" else f" --scene {preset.scene}"
    if name in FRONT_ENDS:
        say(f"Wrote {site} and {word(front_end)}. Edit them to describe your own radios, or try them as they are:")
        site, recording = f"{site} --front-end {word(front_end)}", word(file.parent / f"{file.stem}-capture")
    else:
        say(f"Wrote {site}. Edit it to describe your own stations, or try it as it is:")
    say(f"  nearfix simulate {site}{scene} --out {recording}")
    say(f"  nearfix locate {site} {recording} --plot {plot}")
