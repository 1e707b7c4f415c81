"""`python -m pipeline` is `zdp`."""

from pipeline.cli import main

main()
