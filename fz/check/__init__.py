"""Find out in about a minute, before a long job, whether a machine will do for a run."""

__all__: list[str] = []
