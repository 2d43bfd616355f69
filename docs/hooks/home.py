"""An MkDocs hook that makes the README the site's first page."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files


def on_files(files: Files, config: Any) -> Files:
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    page = re.sub(r"(\]\(notebooks/\w+)\.ipynb", r"\1.md", readme).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=page))
    return files
