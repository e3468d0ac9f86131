"""The options for imperfect arrays and diffuse scatter, which `simulate` and `demo` share."""

from typing import Annotated

import typer

Imperfection = Annotated[
    float | None,
    typer.Option(
        metavar="DB",
        help="Imperfect arrays: the power by which a path's response differs from the ideal, relative to it. "
        "Real arrays have about -20 to -7.",
        show_default="ideal arrays",
    ),
]
Diffuse = Annotated[
    float | None,
    typer.Option(
        metavar="DB",
        help="Diffuse scatter: its power relative to the direct path's, for the median user.",
        show_default="none",
    ),
]
HardwareSeed = Annotated[
    int, typer.Option(min=0, metavar="N", help="Decides the arrays' imperfections and the diffuse scatterers.")
]
