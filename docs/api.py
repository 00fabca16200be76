"""A MkDocs hook: on the site, each name that api.md lists becomes its docstring."""

import re
from typing import Any

_LIST_OF_NAMES = re.compile(r"^(`[\w.]+`,?\s+)+", re.MULTILINE)


def on_page_markdown(markdown: str, page: Any, **_: object) -> str:
    def entries(names: re.Match[str]) -> str:
        return "".join(f"::: jaxloc.{name}\n\n" for name in re.findall(r"[\w.]+", names[0]))

    return _LIST_OF_NAMES.sub(entries, markdown) if page.file.src_uri == "api.md" else markdown
