"""The options that several subcommands have."""

from typing import Annotated

import typer

Files = Annotated[list[str], typer.Argument(metavar="FILE...", help="Problem files, or folders.")]
CertificateOut = Annotated[
    str | None, typer.Option(metavar="OUT", help="Save the proof; for several files, a folder.")
]
PlotKind = Annotated[
    str,
    typer.Option(metavar="NAME", help="auto, phase for a portrait, or time for runs against it."),
]
Entry = Annotated[
    str | None, typer.Option(metavar="NAME", help="One entry of a KeYmaera X archive.")
]
Config = Annotated[
    str | None,
    typer.Option(metavar="CFG", help="A SpaceEx model's settings; by default those of its stem."),
]
Horizon = Annotated[str | None, typer.Option(metavar="T", help="Count only runs up to this time.")]
MemoryLimit = Annotated[float, typer.Option(min=0, metavar="MB", help="Skip larger programs.")]
