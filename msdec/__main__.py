"""`python -m msdec`, which is also how `torchrun -m msdec` starts it."""

from msdec.cli import run

run()
