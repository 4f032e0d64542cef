"""`mico-os serve`: what it saves, what it keeps, and how closely it follows. See docs/performance.md."""

import click

from benchmarks.proxy.cost import cost
from benchmarks.proxy.shapes import shapes

if __name__ == "__main__":
    click.Group(commands=[cost, shapes])()
