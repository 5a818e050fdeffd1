"""The manual stays true: its examples run, its links lead somewhere, and it names the API."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import claimcast as cc

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def find_code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def find_commands(page):
    """The command lines that need nothing but bundled data."""
    for line in "".join(find_code_blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if (
            line.startswith("claimcast")
            and ("data/" in line or " demo" in line)
            and "--scheduler" not in line
        ):
            yield shlex.split(line, comments=True)[1:]


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if find_code_blocks(page, "python") or any(find_commands(page))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_examples_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "data", "data")
    names = {"__name__": "example"}
    for number, block in enumerate(find_code_blocks(page, "python"), start=1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), names)
    for arguments in find_commands(page):
        result = run(*arguments)
        assert result.exit_code == 0, (arguments, result.output)


@pytest.mark.parametrize(
    "page",
    [*PAGES, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", ROOT / "data" / "README.md"],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), flags=re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    assert [name for name in cc.__all__ if not re.search(rf"`{name}\b", page)] == []
    # A dataclass without a docstring gets its signature as one.
    assert [
        name for name in cc.__all__ if (getattr(cc, name).__doc__ or f"{name}(").startswith(f"{name}(")
    ] == []


@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_are_stored_small_with_output_and_without_paths(notebook):
    text = notebook.read_text("utf-8")
    assert len(text) < 600_000
    assert "image/png" in text
    assert '"execution_count": null' not in text
    without_pictures = re.sub(r'"image/png": "[^"]*"|base64,[^"]*', "", text)
    assert not re.findall(
        r"site-packages|/(?:home|root|tmp|Users)/|ipykernel_\d+|it/s|s/it", without_pictures
    )
