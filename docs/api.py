"""For MkDocs: on the site, each name that api.md lists becomes its docstring."""

import re

import griffe
from mkdocs.structure.pages import Page

_LIST_OF_NAMES = re.compile(r"^(`[\w.]+`,?\s+)+", re.MULTILINE)
_EXAMPLE = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)


class FencedExamples(griffe.Extension):
    """Markdown would take a doctest for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def entries(names: re.Match[str]) -> str:
        return "".join(f"::: jaxloc.{name}\n\n" for name in re.findall(r"[\w.]+", names[0]))

    return _LIST_OF_NAMES.sub(entries, markdown) if page.file.src_uri == "api.md" else markdown
