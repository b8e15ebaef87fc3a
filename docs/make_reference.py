"""Write reference.md from the docstrings of the public names: python docs/make_reference.py."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import ifdg_gpu

PAGE = Path(__file__).with_name("reference.md")


def signature(name, thing):
    parameters = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([own.replace(annotation=own.empty) for own in parameters])
    return "```text\n" + textwrap.fill(f"{name}{bare}", 100, subsequent_indent="    ") + "\n```"


def markdown(docstring):
    """From NumPy's style, in which a name has its meaning indented under it."""
    text = re.sub(
        r"^(\S.*)\n((?:    .*(?:\n|$))+)",
        lambda found: f"- `{found[1]}`: {' '.join(found[2].split())}\n",
        docstring,
        flags=re.M,
    )
    return re.sub(r"^(\w+)\n-+\n", r"**\1**\n\n", text, flags=re.M).replace("``", "`").strip()


def fields(kind):
    """Their docstrings are only in the source."""
    described = re.findall(r'((?:^    \w+: .*\n)+)    """([^"]*)"""', inspect.getsource(kind), re.M)
    names = (", ".join(re.findall(r"^    (\w+):", lines, re.M)) for lines, _ in described)
    texts = (" ".join(text.split()) for _, text in described)
    return "\n".join(f"- `{name}`: {text}" for name, text in zip(names, texts, strict=True))


def reference():
    names = sorted((name for name in ifdg_gpu.__all__ if name[0] != "_"), key=str.lower)
    parts = ["# Python reference", "All of these are imported from `ifdg_gpu`. Units are SI."]
    parts.append(", ".join(f"[`{name}`](#{name.lower()})" for name in names))
    for name in names:
        thing = getattr(ifdg_gpu, name)
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        parts += [f"## {name}", "" if is_error else signature(name, thing)]
        parts.append(markdown(inspect.getdoc(thing)))
        parts.append(fields(thing) if dataclasses.is_dataclass(thing) else "")
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
