"""Markdown tables, and their places in the docs."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import jax

DOCS = Path(__file__).parent.parent / "docs"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay out `rows` under `header`, with floats to three figures and `None` as a dash."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def cell(value: object) -> str:
    """Format one entry of a table."""
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return str(value)


def publish(page: str | Path, name: str, text: str) -> None:
    """Put `text` between `<!-- name -->` and `<!-- /name -->` in a page.

    `page` is a file name inside `docs/`, or any other path to the page.
    """
    path = Path(page) if Path(page).parent.parts else DOCS / page
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = path.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{path} has no place for this table: add {opening} and {closing}.")
    path.write_text(f"{before}{opening}\n\n{text.strip()}\n\n{closing}{after}", encoding="utf-8")


def environment(*packages: str) -> str:
    """Describe the hardware, and the versions of Python, JAX and the other `packages`."""
    versions = "".join(f", {name} {version(name)}" for name in packages)
    return f"Measured on {setup()}{versions}."


def setup() -> str:
    """The hardware, with any limit that XLA puts on its instructions, and Python and JAX."""
    device = jax.devices()[0]
    hardware = _processor() if device.platform == "cpu" else device.device_kind
    if limit := re.search(r"xla_cpu_max_isa=(\w+)", os.environ.get("XLA_FLAGS", "")):
        hardware += f" held to {limit[1]}"
    return f"{hardware}, with Python {platform.python_version()}, jax {version('jax')}"


def _processor() -> str:
    if platform.system() != "Linux":
        return f"{platform.processor()} ({os.cpu_count()} cores)"
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    return f"{cores} core{'s' * (cores > 1)} of {model[1] if model else platform.machine()}"
