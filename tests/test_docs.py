"""The code in the README and the manual runs, and prints what they show."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    printed = " ".join(capsys.readouterr().out.split())
    for shown in blocks(page, "text"):
        assert " ".join(shown.split()) in printed


def test_troubleshooting_quotes_real_messages():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "twostage_jax").rglob("*.py"))
    messages = re.sub(r"""["']\n +f?["']""", "", source)  # joins a string's lines
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    phrases = [phrase for _, phrase in re.findall(r"^\| (`+)(.*?) ?\1 \|", page, re.MULTILINE)]
    assert len(phrases) > 20
    assert [phrase for phrase in phrases if phrase not in messages] == []
