"""Recognise a conversation, and write it as one text: `role: content`, with a blank line between turns."""

from collections.abc import Sequence
from typing import Any

from fz.data.sources.rows.cells import MISSING, BrokenRowError, lookup

_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text", "parts")
_ROLES = {"human": "user", "gpt": "assistant"}


def is_conversation(value: Any) -> bool:
    """Tell whether a value is a list of turns."""
    turns = _turns(value)
    if not turns or not all(isinstance(_first(turn, _ROLE_KEYS), str) for turn in turns):
        return False
    return any(isinstance(_first(turn, _CONTENT_KEYS), str | list | dict) for turn in turns)


def conversation_text(value: Any) -> str:
    """Return the turns that hold text. Pictures and tool calls are left out."""
    written = []
    for turn in _turns(value):
        role = _first(turn, _ROLE_KEYS)
        if not isinstance(role, str):
            raise BrokenRowError("a turn of the conversation has no role")
        if (content := _content(_first(turn, _CONTENT_KEYS))).strip():
            role = role.strip().lower()
            written.append(f"{_ROLES.get(role, role)}: {content}")
    return "\n\n".join(written)


def _turns(value: Any) -> list[Any]:
    if not isinstance(value, dict):
        return value if isinstance(value, list) else []
    # `datasets` may store a list of objects as an object of lists.
    roles, contents = _first(value, _ROLE_KEYS), _first(value, _CONTENT_KEYS)
    if isinstance(roles, list) and isinstance(contents, list) and len(roles) == len(contents):
        return [{"role": role, "content": content} for role, content in zip(roles, contents, strict=True)]
    return []


def _first(turn: Any, keys: Sequence[str]) -> Any:
    if isinstance(turn, dict):
        for key in keys:
            if (value := lookup(turn, key)) not in (MISSING, None):
                return value
    return None


def _content(value: Any) -> str:
    if isinstance(value, list):
        return "\n".join(text for text in map(_content, value) if text)
    if isinstance(value, dict):
        return _content(_first(value, _CONTENT_KEYS))
    return "" if value is None else str(value)
