"""The piece of a document that the data module hands out and the likelihood scores."""

from typing import Self


class Place(str):
    """A stretch of one document, which is its text and also knows what surrounds it.

    Attributes:
        number: Its position among the places of one sample.
        source: The name of its source, in a mixture.
        document: The index of its document in that source.
        cluster: Shared by the places that an interval takes as one draw.
        start: Its first character, counted from the start of its document.
        before: The text that leads up to it. It is context, and is not scored.
        after: A little of the text that follows, which may decide its last token. Empty where the document ends.
    """

    number: int = 0
    source: str = ""
    document: int = 0
    cluster: int = 0
    start: int = 0
    before: str = ""
    after: str = ""

    def __new__(cls, text: str, **facts: int | str) -> Self:
        place = super().__new__(cls, text)
        vars(place).update(facts)
        return place
