"""An MkDocs hook that gives the site the repository's layout, so that links work in both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
PUBLISHED = "*.md", "bench/README.md", "docs/*.*", "notebooks/*.ipynb"


@event_priority(100)  # before the notebooks become pages
def on_files(files: Files, config: MkDocsConfig) -> Files:
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path.relative_to(ROOT) for pattern in PUBLISHED for path in ROOT.glob(pattern)]
    places = str(ROOT), config.site_dir, config.use_directory_urls
    return Files([*of_theme, *(File(path.as_posix(), *places) for path in sorted(paths))])
