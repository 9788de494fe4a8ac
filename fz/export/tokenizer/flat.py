"""The export's tokenizer where an id has one part. It may have a stock form."""

from pathlib import Path

from fz.export.tokenizer.hf_tokenizer import ExportedTokenizer
from fz.export.tokenizer.stock import has_stock_form, write_stock_files
from fz.tokenizers.flat import FlatTokenizer


class FzTokenizer(ExportedTokenizer):
    """Gives fz's ids, and those of the tokens that were added."""

    kind = FlatTokenizer

    def _write_stock_files(self, path: Path, config_path: Path) -> None:
        if has_stock_form(self._fz):
            write_stock_files(path, config_path, self._fz, self)
        else:
            super()._write_stock_files(path, config_path)
