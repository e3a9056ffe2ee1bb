"""Writes the API reference from the docstrings: python -m tools.api_page > docs/api.md"""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import fastumed as fu

RETURNED_ONLY = (fu.Fit, fu.LazyFit, fu.Family)  # users never call these classes


def public_objects(module: Any = fu, prefix: str = "") -> Iterator[tuple[str, Any]]:
    members = [(name, getattr(module, name)) for name in module.__all__]
    members.sort(key=lambda item: (inspect.ismodule(item[1]), inspect.isclass(item[1]), item[0]))
    for name, member in members:
        if inspect.ismodule(member):
            yield from public_objects(member, f"{name}.")
            continue
        yield prefix + name, member
        for attribute in vars(member) if inspect.isclass(member) else ():
            value = getattr(member, attribute)
            inherited = hasattr(member.__base__, attribute)
            if (
                attribute[0] != "_"
                and not inherited
                and (callable(value) or isinstance(value, property))
            ):
                yield f"{prefix}{name}.{attribute}", value


def signature(name: str, member: Any) -> str:
    if isinstance(member, property) or member in RETURNED_ONLY:
        return name
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
        if parameter.name != "self"
    ]
    return name + str(inspect.Signature(parameters))


def as_markdown(docstring: str) -> str:
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", docstring.replace("``", "`"))
    parts = [summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
            continue
        items = [
            f"- `{head}`" + (f": {' '.join(text.split())}" if text else "")
            for head, text in re.findall(r"^(\S.*)((?:\n    .*)*)", body, re.MULTILINE)
        ]
        parts.append("\n".join([f"**{title}**\n", *items]))
    return "\n\n".join(parts)


def page() -> str:
    parts = [
        "# API reference",
        "`python -m tools.api_page` writes this page from the docstrings. The examples assume\n"
        "`import fastumed as fu` and `import numpy as np`. Names not listed here are private.",
    ]
    for name, member in public_objects():
        nested = re.match(r"(\w+\.)?[A-Z]\w*\.", name)
        parts.append(f"{'###' if nested else '##'} {name}")
        if (call := signature(name, member)) != name:
            parts.append(f"`{call}`")
        parts.append(as_markdown(inspect.getdoc(member) or ""))
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
