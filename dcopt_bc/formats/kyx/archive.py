"""Splits an archive into its entries, and each of those into its blocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from dcopt_bc.formats.syntax import Token, fault, tokens

_ENTRIES = ("ArchiveEntry", "Theorem", "Lemma", "Exercise")
_BLOCKS = {"Definitions": "Definitions", "Functions": "Definitions", "Problem": "Problem"}
_BLOCKS |= {"ProgramVariables": "ProgramVariables", "Variables": "ProgramVariables"}
_BLOCKS |= {"SharedDefinitions": "SharedDefinitions", "Tactic": "Tactic"}


@dataclass
class Entry:
    """`blocks` has the tokens of each kind of block. Shared definitions come before its own."""

    title: str
    line: int
    blocks: dict[str, list[Token]] = field(default_factory=dict)


def entries_of(text: str, untitled: str) -> list[Entry]:
    """Entries that share a name get a number after it. A bare problem has the name `untitled`."""
    stream, found, shared = list(_separated(tokens(text))), list[Entry](), list[Token]()
    place = 0
    while place < len(stream):
        token, place = stream[place], place + 1
        if (title := _title(stream, place - 1)) is not None:
            titles = {entry.title for entry in found}
            numbered = (f"{title} ({count})" for count in range(2, len(found) + 2))
            title = next(each for each in (title, *numbered) if each not in titles)
            found.append(Entry(title, token.line, {"Definitions": list(shared)}))
        elif token.kind == "name" and token.text in _BLOCKS:
            end, kind = _end_of_block(stream, place), _BLOCKS[token.text]
            body = stream[place + (place < end and stream[place].text in (".", ":")) : end]
            if kind == "SharedDefinitions":
                shared += body
            else:
                found = found or [Entry(untitled, token.line, {"Definitions": list(shared)})]
                found[-1].blocks.setdefault(kind, []).extend(body)
            place = end
    if not found:
        raise fault(0, "it has no `ArchiveEntry` and no `Problem`, so it is no KeYmaera X archive")
    return found


def _separated(stream: Sequence[Token]) -> Iterator[Token]:
    """The full stop after a keyword is no part of a name, even with no space after it."""
    for token in stream:
        words = token.text.split(".") if token.kind == "name" else [token.text]
        yield token._replace(text=words[0])
        for word in words[1:]:
            yield from (Token("symbol", ".", token.line), token._replace(text=word))


def _title(stream: Sequence[Token], place: int) -> str | None:
    if stream[place].kind != "name" or stream[place].text not in _ENTRIES:
        return None
    following = stream[place + 1 : place + 4]
    if len(following) == 3 and following[1].text == ":":
        following = following[2:]
    is_titled = following and following[0].kind == "string"
    return following[0].text[1:].removesuffix('"').replace('\\"', '"') if is_titled else None


def _end_of_block(stream: Sequence[Token], start: int) -> int:
    """A block that lacks its `End.` stops at the next entry, which it must not spoil."""
    for place in range(start, len(stream)):
        is_end = (
            stream[place].text == "End"
            and "".join(t.text for t in stream[place + 1 : place + 2]) == "."
        )
        if is_end or _title(stream, place) is not None:
            return place
    return len(stream)
