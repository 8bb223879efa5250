"""What the site needs beyond docs/: the README, the notebooks, the API reference and equations."""

import base64
import html
import importlib
import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ziamath
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pymdownx.superfences import SuperFencesException

ROOT = Path(__file__).parent.parent

# The reference has each module's `__all__`, unless names are given here.
MODULES = {
    "unfolded_sbl": None,
    "unfolded_sbl.operators": None,
    "unfolded_sbl.sklearn": ["SBLRegressor"],
    "unfolded_sbl.sources": ["Sources"],
    "unfolded_sbl.baselines": None,
    "unfolded_sbl.synthetic": None,
    "unfolded_sbl.io": None,
}
FIRST = ["recover", "UnfoldedSBL", "find_sources", "Operator"]
# A class's other methods are for subclasses, and for the package itself.
METHODS = {
    "UnfoldedSBL": ["pretrained", "forward", "infer", "save", "load", "add_correction"],
    "Result": ["everything"],
    "SBLRegressor": ["fit", "predict"],
    "Operator": ["adjoint", "matrix"],
    "Layout": ["split"],
}


def public(module_name: str) -> list[Any]:
    """A module's public classes and functions."""
    module = importlib.import_module(module_name)
    values = [getattr(module, name) for name in MODULES[module_name] or module.__all__]
    values = [value for value in values if inspect.isclass(value) or inspect.isfunction(value)]
    return sorted(values, key=lambda value: value.__name__ not in FIRST)


def on_config(config: MkDocsConfig) -> None:
    fence = {"name": "math", "class": "equation", "format": _equation}
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def on_files(files: Files, config: MkDocsConfig) -> None:
    made: dict[str, Any] = {"index.md": (ROOT / "README.md").read_text("utf-8")}
    made |= {f"reference/{module}.md": _reference(module) for module in MODULES}
    for path in ROOT.glob("notebooks/*.ipynb"):
        made |= dict(_notebook(path))
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Links are written for the repository, where the README and notebooks lie outside docs/."""
    if page.file.src_uri == "index.md":
        markdown = markdown.replace("](docs/", "](")
    elif page.file.src_uri.startswith("notebooks/"):
        markdown = markdown.replace("](../docs/", "](../")
    return re.sub(r"\]\((?:\.\./)?((?:\.\./)*notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)


def _equation(source: str, *_: Any, **__: Any) -> str:
    """As outlines, so that a reader needs no script and no font."""
    try:
        svg = ziamath.Latex(source, size=18, color="currentColor").svg()
    except Exception as error:  # any other kind would silently leave the source on the page
        raise SuperFencesException(f"cannot draw the equation {source}") from error
    return f'<div class="equation" role="img" aria-label="{html.escape(source)}">{svg}</div>'


def _reference(module: str) -> str:
    parts = [f"# {module}", "Examples assume `import numpy as np, torch, unfolded_sbl as usbl`."]
    for value in public(module):
        name = value.__name__
        options = {"members": METHODS.get(name, []), "show_root_full_path": False}
        parts.append(f"::: {value.__module__}.{name}\n    options: {json.dumps(options)}")
    return "\n\n".join(parts)


def _notebook(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """Its page and its pictures, from the outputs that are stored in it."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            if picture := output.get("data", {}).get("image/png"):
                name = f"{path.stem}-{len(parts)}.png"
                yield f"notebooks/{name}", base64.b64decode("".join(picture))
                parts.append(f"![What the code above draws]({name})")
            elif "text" in output:
                parts.append(f"```text\n{''.join(output['text']).rstrip()}\n```")
    yield f"notebooks/{path.stem}.md", "\n\n".join(parts)
