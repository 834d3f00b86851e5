"""The commands and their options. Loads nothing heavy."""

import argparse
import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from wsld_mpi.errors import InputError
from wsld_mpi.version import __version__

COMMANDS = {
    "run": "solve a case (the default command)",
    "check": "validate a case, and estimate its memory and file size",
    "examples": "list the bundled cases, or print one to start from",
    "fit": "vary numbers of a case until it matches measurements",
    "converge": "refine a case, and measure its order of accuracy",
    "paper": "recompute the paper's tables and figures",
    "stability": "say whether a set of shifts is stable",
    "info": "describe a result",
    "plot": "draw a result",
    "export": "write a result as XDMF, CSV or a raster",
}
SOLVING = ("run", "check", "fit", "converge", "paper")
_Commands = Mapping[str, argparse.ArgumentParser]
_PETSC_WORD = re.compile(r"-[A-Za-z]")
_NOT_PETSCS = ("-n", "-np", "-o")  # mpiexec's, and the usual short form of --output
_ALSO_PETSCS = ("-help", "-version")


class _Once(argparse.Action):
    """An option with one value. argparse would keep the last of several, and drop the others."""

    _given: str | None = None  # a parser serves one command line

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        text = " ".join(values) if isinstance(values, list) else str(values)
        if self._given not in (None, text):
            parser.error(f"{option}: is given twice, as {self._given} and as {text}; give only one")
        self._given = text
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        for name in (None, "store"):
            self.register("action", name, _Once)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Our options, and the words for PETSc."""
    if not words or words[0] not in (*COMMANDS, "-h", "--help", "--version"):
        close = difflib.get_close_matches(words[0], COMMANDS, 1, 0.75) if words else []
        if close and not Path(words[0]).exists() and not words[0].startswith("paper-"):
            raise InputError(f"{words[0]}: no such command or case file; did you mean {close[0]}?")
        words = ["run", *words]
    # argparse would take a list such as -4,-1,1,2 for an option.
    words = list(words)
    while "--shifts" in words[:-1]:
        place = words.index("--shifts")
        stop = next((n for n in range(place + 1, len(words)) if words[n][:2] == "--"), len(words))
        words[place:stop] = [f"--shifts={' '.join(words[place + 1 : stop])}"]
    while "--window" in words[:-1]:  # and a window such as -5:30
        place = words.index("--window")
        words[place : place + 2] = [f"--window={words[place + 1]}"]
    parser, commands = _parsers()
    ours, petsc = _split(words, commands) if words[0] in SOLVING else (words, [])
    return parser.parse_args(ours), petsc


def _split(words: list[str], commands: _Commands) -> tuple[list[str], list[str]]:
    actions = [action for name in SOLVING for action in commands[name]._actions]
    takes_value = {name: each.nargs != 0 for each in actions for name in each.option_strings}
    mistyped = {*_NOT_PETSCS, *(name[1:] for name in takes_value)} - {*_ALSO_PETSCS}
    ours: list[str] = []
    petsc: list[str] = []
    previous, was_petsc_key = "", False
    for word in words:
        is_value = takes_value.get(previous, False)
        is_key = bool(_PETSC_WORD.match(word)) and word != "-h" and not is_value
        if is_key and word in mistyped:
            raise InputError(
                f"{word}: our options start with two dashes, and -n belongs before python"
            )
        if was_petsc_key and word.endswith(".toml"):
            raise InputError(f"{word}: the case must come before PETSc's options")
        goes_to_petsc = is_key or (was_petsc_key and not word.startswith("--") and word != "-h")
        (petsc if goes_to_petsc else ours).append(word)
        previous, was_petsc_key = word, is_key
    return ours, petsc


def _parsers() -> tuple[argparse.ArgumentParser, _Commands]:
    parser = _Parser(
        prog="wsld-mpi",
        description="Solve space-fractional diffusion. With no arguments, run paper-2d.",
    )
    parser.add_argument("--version", action="version", version=f"wsld_mpi {__version__}")
    chooser = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands = {
        name: chooser.add_parser(name, help=text, description=text)
        for name, text in COMMANDS.items()
    }
    for name in SOLVING:
        commands[name].epilog = "Single-dash options, as in -ksp_view, go to PETSc."
    _add_shared(commands)
    _add_own(commands)
    _add_fit(commands["fit"])
    return parser, commands


def _add_shared(commands: _Commands) -> None:
    for name in ("run", "check", "fit", "converge"):
        add = commands[name].add_argument
        count: Any = "?" if name == "run" else None
        add("case", metavar="CASE", nargs=count, default="paper-2d", help="a file or an example")
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="override a key")
    for name in ("info", "plot", "export"):
        commands[name].add_argument("file", metavar="FILE", type=Path, help="a result")
    for name in ("plot", "export"):
        add = commands[name].add_argument
        add("--time", type=float, metavar="T", help="the snapshot nearest to T (default: the last)")
        curves = commands[name].add_mutually_exclusive_group().add_argument
        curves("--probes", action="store_true", help="the probes' curves, not the field")
        curves("--fluxes", action="store_true", help="the flux at ends and planes, not the field")
        curves("--effluent", action="store_true", help="that flux over the flow of water")
        if name == "export":
            curves("--peaks", action="store_true", help="each probe's peak and first arrival")
            curves("--moments", action="store_true", help="each snapshot's mass, mean and variance")
    for name in ("plot", "export", "fit"):
        add, text = commands[name].add_argument, "this species (default: all); repeatable"
        add("--species", action="append", default=[], metavar="NAME", help=text)
    outputs = {
        "run": "the result (default: the case's name with .h5)",
        "check": "the result whose folder is to be checked",
        "examples": "save the example as a .toml file",
        "fit": "the fitted case, beside its figure (default: CASE-fitted.toml); repeatable",
        "converge": "a .csv table or a .png, .pdf or .svg plot; repeatable",
        "paper": "the figures (default: paper.png), or the tables as .csv; repeatable",
        "stability": "draw the generating function as .png, .pdf or .svg",
        "plot": "a .png, .pdf or .svg picture, or a .gif animation (default: FILE with .png)",
        "export": "a .xdmf, .csv, .tif or .asc file (default: FILE with .xdmf)",
    }
    for name, text in outputs.items():
        add = commands[name].add_argument
        action = "append" if text.endswith("repeatable") else "store"
        add("--output", type=Path, metavar="FILE", action=action, help=text)
        if name != "check":
            add("--force", action="store_true", help="replace an existing output")


def _add_own(commands: _Commands) -> None:
    add = commands["run"].add_argument
    add("--resume", action="store_true", help="continue the output, or start if there is none")
    add("--wall-time", metavar="TIME", help="checkpoint and stop in time: 90s, 20m, 1:30:00")
    add("--single-writer", action="store_true", help="write through rank 0 (automatic on NFS)")
    add("--bands", action="store_true", help="of a fitted case: the probes' standard errors")
    add("--no-estimate", action="store_true", help="skip the estimate of the error")
    add("--quiet", action="store_true", help="no progress and no summary")
    commands["check"].add_argument("--ranks", type=int, metavar="N", help="estimate for N ranks")
    commands["examples"].add_argument("name", nargs="?", metavar="NAME")
    add = commands["converge"].add_argument
    add("--levels", type=int, metavar="N", help="the number of runs (default: 4 in 1D, else 3)")
    add("--refine", choices=("both", "space", "time"), default="both")
    add = commands["stability"].add_argument
    add("--order", type=int, help="as scheme.order")
    add("--shifts", metavar="LIST", help="as scheme.shifts, for instance 1,2,1,-2")
    add("--alpha", nargs="+", metavar="A", help="a value, or a range A B (default: all of (1, 2])")
    add("--tempering", type=float, default=0.0, metavar="RATE", help="times the cell width")
    add = commands["plot"].add_argument
    add("--log", action="store_true", help="a log scale, for the tails")
    add("--animate", action="store_true", help="all snapshots, as a .gif")
    text = "draw this level on a map; repeatable"
    add("--contour", type=float, action="append", default=[], metavar="LEVEL", help=text)
    add("--slice", metavar="z=0.5", help="in 3D, one plane (default: three through the peak)")


def _add_fit(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("others", metavar="CASE", nargs="*", default=[], help="more cases, to fit together")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    text = "the times, then a column for each probe: CSV, MATLAB and others"
    add("--observed", action="append", default=[], metavar="FILE", help=text)
    text = "a CSV file of samples, one a row: t, x (and y, z) and the value"
    add("--profiles", action="append", default=[], metavar="FILE", help=text)
    text = "numbers of [define], which start from their values there"
    add("--vary", required=True, metavar="NAME[=LOW:HIGH]", help=text, **several)
    add("--log", action="store_true", help="fit logarithms, so that the tails count")
    text = (
        "match the flux out of this end or through this plane, in place of the probes; repeatable"
    )
    add("--flux", action="append", default=[], metavar="x=30", help=text)
    text = "like --flux, over the flow of water there: what a sampler sees; repeatable"
    add("--effluent", action="append", default=[], metavar="x=30", help=text)
    add("--weights", metavar="W", help="one for each curve (default: 1 / its peak)", **several)
    text = "the noise of each observation, laid out like them; one for each file"
    add("--sigma", action="append", default=[], metavar="FILE", help=text)
    text = "divide each difference by the observation to this power"
    add("--power", type=float, default=0, metavar="P", help=text)
    add("--window", metavar="T0:T1", help="only the observations in this time count")
    add("--wall-time", metavar="TIME", help="write the best so far, and stop in time")
    add("--quiet", action="store_true", help="no progress and no summary")
    add = command.add_argument_group("reading a logger's file").add_argument
    text = "the column of the next curve; repeatable"
    add("--column", dest="columns", action="append", metavar="NAME", help=text)
    add("--time-column", metavar="NAME", help="the column of the times")
    add("--time-unit", metavar="UNIT", help="for dates: s, min, h or d, the unit of the case's t")
    add("--origin", metavar="DATE", help="for dates: that of t = 0 (default: the first row's)")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, where the dates do not tell")
    add("--marker", type=float, metavar="NUMBER", help="a value that stands for a gap")
