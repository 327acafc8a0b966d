"""Reproduce the papers' tables: `python -m benchmarks.papers [TABLE ...] [--write]`."""

import argparse

import jax

from benchmarks.papers import tables
from benchmarks.report import environment, publish

TABLES = {
    table.__name__: table
    for table in (tables.zhao, tables.zhao_exact, tables.others, tables.yu, tables.saeidian)
}


def main() -> None:
    """Print the tables, and with `--write` put them in docs/papers.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--write", action="store_true", help="update docs/papers.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no table named {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    jax.config.update("jax_enable_x64", True)
    for name in arguments.tables or TABLES:
        text = TABLES[name]()
        print(text, end="\n\n", flush=True)
        if arguments.write:
            publish("papers.md", name, text)
    if arguments.write:
        publish("papers.md", "environment", environment())


if __name__ == "__main__":
    main()
