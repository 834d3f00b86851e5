"""`examples`: list the bundled cases, or print one."""

import argparse

from wsld_mpi import examples
from wsld_mpi.cli.outputs import choose_output, saving
from wsld_mpi.errors import InputError


def main(options: argparse.Namespace) -> int:
    names = examples.names()
    if options.name is None and options.output is None:
        for name in names:
            print(f"{name:<14}{examples.text(name).splitlines()[0].lstrip('# ')}")
    elif options.name not in names:
        raise InputError(f"{options.name or 'NAME'}: choose one of the examples {', '.join(names)}")
    elif options.output is None:
        print(examples.text(options.name), end="")
    else:
        with saving(choose_output(options.output, "", (".toml",), options.force)) as partial:
            partial.write_text(examples.text(options.name), encoding="utf-8")
    return 0
