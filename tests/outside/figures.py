"""Prints what a test has measured."""

import sys


def report(case, figures):
    # unittest has not yet ended the line with the test's name.
    print(f"\n  {case}: {figures}", file=sys.stderr, flush=True)
