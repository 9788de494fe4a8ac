"""A study's tables, figures and pages."""

__all__: list[str] = []
