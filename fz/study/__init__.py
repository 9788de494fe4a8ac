"""Many runs that answer one question. `compare` leads from the config through the runs to the report."""

__all__: list[str] = []
