"""Self-contained HTML pages, from the templates beside this file. Each extends `page.html`."""

from functools import cache

import jinja2

from setupq_train.output import text


def _shown(value: object) -> object:
    return text.plain(value) if type(value) is str else value


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("setupq_train"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    filters = (text.number, text.percent, text.with_interval, text.plain, text.per, text.in_units, text.rounded_down)
    environment.filters |= {each.__name__: each for each in filters}
    return environment


def render_page(template: str, **context: object) -> str:
    """Everything is escaped but `Markup`, such as `plotting.to_svg` returns."""
    return _environment().get_template(template).render(context)
