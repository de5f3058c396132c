"""A MkDocs hook that adds to the site the files outside docs/ that pages link to, such as examples."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

_LINK = re.compile(r"(?<=\]\()\.\./[^)#]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """A script becomes a page that lists it. Any other file is copied, for download."""
    docs = Path(config.docs_dir)
    targets = {
        _outside(link, page, docs)
        for page in files.documentation_pages()
        for link in _LINK.findall(page.content_string)
    }
    for path in sorted(filter(None, targets)):
        listing = f"# {path.name}\n\n````python\n{path.read_text('utf-8')}````\n" if path.suffix == ".py" else None
        content = listing or path.read_bytes()
        files.append(File.generated(config, _place(path, docs), content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    docs = Path(config.docs_dir)

    def into_site(link: re.Match[str]) -> str:
        path = _outside(link[0], page.file, docs)
        return "../" * page.file.src_uri.count("/") + _place(path, docs) if path else link[0]

    return _LINK.sub(into_site, markdown)


def _outside(link: str, page: File, docs: Path) -> Path | None:
    """None for a link within docs/, and for a broken one, which MkDocs then reports."""
    path = Path(os.path.normpath((docs / page.src_uri).parent / link))
    return path if path.is_file() and not path.is_relative_to(docs) else None


def _place(path: Path, docs: Path) -> str:
    """Markdown is served as text, since its own links would not hold in the site."""
    return path.relative_to(docs.parent).as_posix() + {".py": ".md", ".md": ".txt"}.get(path.suffix, "")
