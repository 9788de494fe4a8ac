"""Many runs: their plan, the runner and the statistics."""

__all__: list[str] = []
