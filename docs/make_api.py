"""Write api.md from the docstrings of the public names."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

PAGE = Path(__file__).with_name("api.md")
MODULES = ("setupq_env", "setupq_baselines", "setupq_agents", "setupq_train", "setupq_train.sweeps")
HEAD = """# API reference

`make api` writes this page from the docstrings. These names are kept from release to release, and all others may
change. `kernel`, `CompiledPolicy` and `ProblemError` are also in `setupq_env.kernels`, `setupq_env.policy` and
`setupq_env.errors`. Remarks on how a problem file was read go to the logger `setupq_env.loading`.
"""


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("setupq")


def call(name, function):
    """The signature, without annotations and private arguments."""
    shown = []
    for each in inspect.signature(function).parameters.values():
        if each.name != "self" and not each.name.startswith("_"):
            plain = each.default is each.empty or isinstance(each.default, int | float | str | tuple | None)
            shown.append(each.replace(annotation=each.empty, default=each.default if plain else ...))
    return name + str(inspect.Signature(shown, __validate_parameters__=False)).replace("=Ellipsis", "=...")


def text(thing):
    """A docstring, with its own headings made bold so that they stay out of the page's outline."""
    return re.sub(r"^#+ (.*)", r"**\1**", inspect.getdoc(thing) or "", flags=re.MULTILINE)


def exported():
    for module in map(importlib.import_module, MODULES):
        yield module, {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}


def bases(kind):
    """The class, and those of our bases that have no entry of their own."""
    public = [value for _, values in exported() for value in values.values() if inspect.isclass(value)]
    inherited = {base for parent in kind.__mro__[1:] if parent in public for base in parent.__mro__}
    return [base for base in kind.__mro__ if is_ours(base) and base not in inherited]


def methods(kind):
    """Our public methods and properties. One that overrides another and adds no docstring is left to that one."""
    for name in sorted({name for base in bases(kind) for name in vars(base) if not name.startswith(("_", "model_"))}):
        member = inspect.getattr_static(kind, name)
        if inspect.isfunction(member) or isinstance(member, property):
            overrides = any(hasattr(base, name) for base in kind.__mro__ if base not in bases(kind))
            if member.__doc__ or not overrides:
                yield name, member


def attributes(kind):
    """The public data of an instance: its fields, and what `__init__` sets."""
    names = {*getattr(kind, "model_fields", ()), *getattr(kind, "_fields", ())}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in bases(kind):
        names |= set(re.findall(r"\bself\.(\w+)(?=(?::[^=\n]+|(?:, [\w.]+)*) = )", inspect.getsource(base)))
    return sorted(name for name in names if not name.startswith("_"))


def describe_class(name, kind):
    parents = [
        f"[`{base.__name__}`](#{base.__name__.lower()})"
        for base in kind.__mro__[1:]
        if is_ours(base) and base not in bases(kind)
    ]
    made_by_users = "__init__" in {name for base in kind.__mro__ if is_ours(base) for name in vars(base)}
    yield f"`{call(name, kind)}`" if made_by_users and not dataclasses.is_dataclass(kind) else ""
    yield from dict.fromkeys(text(base) for base in bases(kind) if base is kind or "- `" in (base.__doc__ or ""))
    yield f"It extends {parents[0]}." if parents else ""
    lines = []
    for member_name, member in methods(kind):
        title = member_name if isinstance(member, property) else call(member_name, member)
        lines.append(f"- `{title}`: " + re.sub(r"\n+", "\n  ", text(member)))
    yield "\n".join(lines)


def page():
    parts = [HEAD.strip()]
    for module, values in exported():
        parts += [f"## {module.__name__}", text(module)]
        for name, value in values.items():
            if inspect.isclass(value):
                parts += [f"### {name}", *describe_class(name, value)]
            elif callable(value):
                parts += [f"### {name}", f"`{call(name, value)}`", text(value)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
