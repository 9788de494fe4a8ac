"""The code that an export carries: fz's tokenizer behind the interface of `transformers`.

Each module is copied into the export with all of fz that it imports, so it may import only what needs no more than
`transformers`, torch and `regex`, and only as `from fz.package.module import name`.
"""
