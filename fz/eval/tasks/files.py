"""Read a file of questions, whose keys tell its shape. It is read at once, so that a fault stops a run early."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from fz.data.sources.decoding import first_invalid
from fz.data.sources.records import read_records
from fz.data.sources.rows import plain_name, unpacked
from fz.errors import FzError
from fz.eval.interface import HeldOutText
from fz.eval.settings import task_name
from fz.eval.tasks.questions import Question, QuestionTask, after, minimal_pair
from fz.runtime import ranks

MAX_ITEMS, MAX_ITEM_CHARS = 1_000_000, 1_000_000
_CLUSTER_KEYS = ("group", "uid", "subject", "document")  # BLiMP names its sets under `UID`


def read_items(path: Path, names: Sequence[str]) -> list[tuple[str, Any]]:
    """Return where each row of a task's file is, and its value. `names` are its likely columns."""
    rows: list[tuple[str, Any]] = []
    for row in read_records(path, names):
        if len(rows) == MAX_ITEMS:
            raise FzError(f"{path} has more than the limit of {MAX_ITEMS:,} items. Take a sample of it.")
        rows.append(row)
    if not rows:
        raise FzError(f"The task file {path} has no items. {_KNOWN}")
    return rows


class FileTask(QuestionTask):
    """The questions of a table."""

    def __init__(self, path: Path) -> None:
        self.name = task_name(str(path))
        rows = [(where, _cells(row)) for where, row in read_items(path, _SCORED_KEYS)]
        self._questions = [_question(where, cells) for where, cells in rows]
        keys = dict.fromkeys(key for _, cells in rows for key in cells)
        self.unread = [key for key in keys if key not in (*_SCORED_KEYS, *_CLUSTER_KEYS)]

    def questions(self, text: HeldOutText) -> Sequence[Question]:
        if self.unread:
            ranks.note_once(f"The model does not see these fields of {self.name}: {', '.join(self.unread)[:200]}.")
        return self._questions


def _cells(row: Any) -> dict[str, Any]:
    if not isinstance(row, dict):
        return {}
    cells = {plain_name(str(key)).replace(" ", "_"): value for key, value in row.items()}
    if len(cells) < len(row):
        raise FzError(f"An item has one key in two spellings, among {', '.join(map(str, row))[:200]}. Keep one.")
    return cells


def _text(value: Any, *, may_be_empty: bool = False) -> str:
    if isinstance(value, bool | float):
        raise ValueError(f"it has {value!r}, which may not be how that was written. Put it in quotes")
    text = str(value) if isinstance(value, str | int | Decimal) else ""
    if not text.strip() and not (may_be_empty and value in (None, text)):
        raise ValueError(f"it has {value!r:.40} where a text belongs")
    if len(text) > MAX_ITEM_CHARS:
        raise ValueError(f"a text is longer than the limit of {MAX_ITEM_CHARS:,} characters")
    if first_invalid(text) is not None:
        raise ValueError("a text is not valid UTF-8")
    return text


def _pair(context: str, good: Any, bad: Any) -> Question:
    return minimal_pair(_text(good), _text(bad), context)


def _completion(context: str, continuation: Any) -> Question:
    return Question(context, [after(context, _text(continuation))])


def _choice(context: str, choices: Any, gold: Any) -> Question:
    if not isinstance(choices := unpacked(choices), list) or len(choices) < 2:
        raise ValueError('its choices are no list of two or more, such as ["yes", "no"]')
    texts = list(map(_text, choices))
    return Question(context, [after(context, text) for text in texts], _gold(gold, [text.strip() for text in texts]))


def _gold(gold: Any, choices: list[str]) -> int:
    """A number counts the choices from 0. A string is the text of one or, as in a CSV, such a number."""
    spelled = str(gold).strip()
    index = next((at for at in range(len(choices)) if spelled in (str(at), f"{at}.0")), None)
    named = choices.index(spelled) if isinstance(gold, str) and spelled in choices else None
    if index is not None and named is not None and choices[index] != spelled:
        raise ValueError(
            f"its gold {gold!r} is both the index of {choices[index]!r} and the text of another choice. "
            "Give the index as a number, in JSON"
        )
    if (found := index if named is None else named) is None:
        raise ValueError(f"its gold is {gold!r:.40}: neither a choice, nor its number from 0 to {len(choices) - 1}")
    return found


# Each shape's name, the keys that it needs, those that come before its answers, and what makes it of all those.
_SHAPES: list[tuple[str, tuple[str, ...], tuple[str, ...], Callable[..., Question]]] = [
    ("minimal pairs", ("sentence_good", "sentence_bad"), ("context",), _pair),
    ("a last word to complete", ("continuation",), ("context",), _completion),
    ("multiple choice", ("choices", "gold"), ("context", "query"), _choice),
]
_SCORED_KEYS = tuple(dict.fromkeys(key for _, needed, leading, _ in _SHAPES for key in (*leading, *needed)))
_KNOWN = (
    "The known shapes are minimal pairs (sentence_good, sentence_bad), a last word to complete (context, continuation) "
    "and multiple choice (query, choices, gold). Give a published set as NAME=FILE, with its name in lm-eval."
)


def _question(where: str, cells: dict[str, Any]) -> Question:
    filled = {key for key in _SCORED_KEYS if cells.get(key) not in (None, "")}
    for name, needed, leading, make in _SHAPES:
        if cells.keys() >= set(needed) and filled & set(needed) and (make is _pair or cells.keys() & set(leading)):
            try:
                if unused := sorted(filled - {*needed, *leading}):
                    raise ValueError(f"it has {unused[0]}, for which the shape of {name} has no place")
                before = [text for key in leading if (text := _text(cells.get(key), may_be_empty=True))]
                question = make("\n".join(before), *map(cells.get, needed))
            except ValueError as error:
                raise FzError(f"Correct {where}, which is no item of a task: {error}.") from None
            named = (str(cells[key]) for key in (*_CLUSTER_KEYS, "context") if cells.get(key) not in (None, ""))
            return question._replace(cluster=next(named, None))
    raise FzError(f"{where} has the keys {', '.join(cells)[:200] or 'of no object'}, which fit no task. {_KNOWN}")
