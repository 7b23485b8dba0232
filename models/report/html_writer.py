"""The report as one HTML file that needs no network."""

from .content import TEMPLATES, Content, templates_in


def to_html(content: Content) -> str:
    """Return the whole page, with its figures and its style sheet inside it."""
    return templates_in(TEMPLATES).get_template("report.html").render(content=content)
