"""Many runs that answer one question. `comparing` leads through the folders: plan, running, verdicts, report."""

__all__: list[str] = []
