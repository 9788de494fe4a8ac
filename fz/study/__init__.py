"""Vocabulary tables, studies of codecs across seeds, their statistics and their reports."""

__all__: list[str] = []
