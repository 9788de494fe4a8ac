"""What an evaluation says beyond one likelihood: by place, by kind of text, by source and on changed text."""

__all__: list[str] = []
