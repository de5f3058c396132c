"""One file for each command: its options, its help and the order of its steps.

These files and `options` load with `--help`, so they import numerical code only inside functions.
"""
