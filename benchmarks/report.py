"""What the benchmarks share: their command line, and tables in Markdown."""

import argparse
import statistics


def table(*columns):
    print("", "| " + " | ".join(columns) + " |", "| --- " * len(columns) + "|", sep="\n")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def median_and_worst(errors, spec):
    """In the format `spec`. The worst is the farthest from zero, and keeps its sign."""
    return f"{statistics.median(errors):{spec}} ({max(errors, key=abs):{spec}})"


def arguments(description, parts, default=None, **options):
    """The chosen `parts`, or else all. Each option is a pair of its default and its help."""
    default = default or list(parts)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}")
    for name, (value, text) in options.items():
        parser.add_argument(f"--{name}", type=type(value), default=value, help=text)
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    chosen.parts = chosen.parts or default
    return chosen
