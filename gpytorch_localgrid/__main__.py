"""``python -m gpytorch_localgrid`` is the `localgrid` command."""

from .cli import main

main()
