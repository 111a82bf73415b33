"""The options of commands that spread their work, passed as `workers` and `scheduler` for `open_workers`."""

import click

workers = click.option(
    "--workers", type=int, metavar="N", help="Local processes; 1 works in this one.  [default: one a core]"
)
scheduler = click.option("--scheduler", metavar="ADDR", help="Work on the Dask cluster whose scheduler is at ADDR.")
