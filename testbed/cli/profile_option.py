"""The `--profile` option of every command that applies a calibration."""

import click

from testbed.cli.options import PATH

profile = click.option(
    "--profile", type=PATH, metavar="P", help="Correct IQ imbalance and DC with a profile from `calibrate iq`."
)
