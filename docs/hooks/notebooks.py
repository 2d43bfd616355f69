"""An MkDocs hook that makes a page of each notebook from its saved outputs, without running it."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        parts = [part for cell in cells for part in _as_markdown(cell)]
        page = "\n\n".join([*parts, f"[Download this notebook]({path.name}){{download}}"])
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=page))
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def _as_markdown(cell: dict[str, Any]) -> Iterator[str]:
    source = "".join(cell["source"])
    yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
    for output in cell.get("outputs", ()):
        data = output.get("data") or {"text/plain": output["text"]}
        yield _output({kind: "".join(lines) for kind, lines in data.items()})


def _output(data: dict[str, str]) -> str:
    if png := data.get("image/png"):
        return f'<img alt="The figure drawn by the code above" src="data:image/png;base64,{png}">'
    if html := data.get("text/html"):
        # The theme styles and scrolls only tables that have no class.
        html = re.sub(r"<table[^>]*>", "<table>", html)
        html = re.sub(r"<style.*?</style>", "", html, flags=re.DOTALL)
        return f'<div class="output">{html}</div>'
    return f"```text\n{data['text/plain'].rstrip()}\n```"
