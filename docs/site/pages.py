"""MkDocs hooks: the home page from the README, the reference, the gallery, and the equations."""

import html
import posixpath
import re
import sys
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import nmefld_xr as nx

sys.path.insert(0, str(Path(__file__).parent))
import gallery

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:|#)([^)\s]+)\)")
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def public_names(module=nx):
    """The dotted name of every public function and class."""
    for name in module.__all__:
        thing = getattr(module, name)
        if isinstance(thing, type(nx)):
            yield from public_names(thing)
        else:
            yield f"{module.__name__}.{name}"


def on_config(config):
    for section in config.nav:
        pages = next(iter(section.values())) if isinstance(section, dict) else []
        if "validation.md" in pages:
            topics = sorted((ROOT / "docs" / "validation").glob("*.md"))
            topics = ["validation.md", *(f"validation/{path.name}" for path in topics)]
            pages[pages.index("validation.md")] = {"Validation": topics}
    examples = [{path.name: f"gallery/{gallery.slug(path)}.md"} for path in gallery.EXAMPLES]
    names = [{name.partition(".")[2]: f"reference/{name}.md"} for name in public_names()]
    place = config.nav.index("interface.md")
    config.nav[place : place + 1] = [
        {"Gallery": ["gallery/index.md", {"Examples": examples}]},
        {"Reference": ["interface.md", {"Functions and classes": names}]},
    ]


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    pages |= {f"reference/{name}.md": f"::: {name}" for name in public_names()}
    for path, content in (pages | gallery.pages()).items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown, page, config, files):
    """A link to a file of the repository that is not in the site becomes that file's path."""

    def inside(link):
        home = ROOT if page.file.src_uri == "index.md" else ROOT / "docs"
        path = posixpath.join(posixpath.dirname(page.file.src_uri), link[2].partition("#")[0])
        if files.get_file_from_path(posixpath.normpath(path)) or not (home / path).exists():
            return link[0]
        return f"{link[1]} (`{(home / path).resolve().relative_to(ROOT).as_posix()}`)"

    if page.file.src_uri == "interface.md":
        for name in public_names():
            word = f"`{name.partition('.')[2]}`"
            markdown = markdown.replace(word, f"[{word}](reference/{name}.md)", 1)
    return LINK.sub(inside, markdown)


def on_page_content(content, **_):
    """MathML needs no script from another host, so the site also works offline."""

    def typeset(match):
        math = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        return math.replace("<mover>", '<mover accent="true">')  # or a dot is too small to see

    return MATH.sub(typeset, content)
