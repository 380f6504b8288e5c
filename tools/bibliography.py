"""The bibliography as plain Markdown, which JupyterLab can show, from ``references.bib``."""

from pybtex.database import Entry, Person, parse_file
from pybtex.richtext import Text

from tools.pages import CHAPTERS, sort_key

PAGE = CHAPTERS / "appendix" / "bibliography.md"

_OPENING = """\
# Bibliography

<!-- `make tidy` writes this page from chapters/references.bib. -->

The book takes its topics and many of its examples from five sets of lecture notes: two by Mark
Asch, one by Brian Hunt, one by Noah Peterson, and the chapter *The Linear Kalman Filter*. The
text, the derivations and the code are its own.

"""


def entries() -> list[Entry]:
    """Every work that the book cites."""
    return list(parse_file(CHAPTERS / "references.bib", encoding="utf-8").entries.values())


def surnames(entry: Entry) -> list[str]:
    """The names by which the text cites a work."""
    people = entry.persons.get("author") or entry.persons.get("editor", [])
    return [_plain(" ".join(person.prelast_names + person.last_names)) for person in people]


def page() -> str:
    """The page's text."""
    works = sorted(entries(), key=_order)
    return _OPENING + "".join(f"- {_reference(entry)}\n" for entry in works)


def _order(entry: Entry) -> tuple[str, str, str]:
    first = (surnames(entry) or [_plain(entry.fields["title"])])[0]
    return sort_key(first), entry.fields.get("year", ""), entry.key


def _plain(tex: str) -> str:
    return str(Text.from_latex(tex)).replace("\\&", "&")


def _initials(person: Person) -> str:
    names = _plain(" ".join(person.first_names + person.middle_names)).split()
    return " ".join("-".join(f"{part[0]}." for part in name.split("-")) for name in names)


def _reference(entry: Entry) -> str:
    field = {name.lower(): _plain(value) for name, value in entry.fields.items()}
    people = entry.persons.get("author") or entry.persons.get("editor", [])
    pairs = zip(surnames(entry), people, strict=True)
    names = [", ".join(filter(None, [surname, _initials(person)])) for surname, person in pairs]
    authors = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    letter = entry.key[-1] if entry.key[-2].isdigit() and entry.key[-1].isalpha() else ""  # 2008b
    opening = f"{authors} ({field['year']}{letter})" if "year" in field else authors
    within = field.get("journal") or field.get("booktitle")
    issue = field.get("volume", "") + (f"({field['number']})" if "number" in field else "")
    issue = issue if within or not issue else f"Report {field.get('number')}"
    makers = ("publisher", "institution", "school", "howpublished")
    details = [within and f"*{within}*", issue, field.get("pages"), *map(field.get, makers)]
    title = field["title"] if within else f"*{field['title']}*"
    parts = filter(None, [opening, title, ", ".join(filter(None, details)), field.get("note")])
    return " ".join(part if part.endswith((".", "?")) else f"{part}." for part in parts)
