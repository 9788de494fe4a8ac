"""The corpora that fz knows by name."""

from dataclasses import dataclass

PYTHON_STDLIB = "python-stdlib"
# The paper's run reads 50,000 steps of 32 x 512 tokens, which is about 4e9 characters.
DEFAULT_HUB_MAX_CHARS = 5_000_000_000


@dataclass(frozen=True, kw_only=True)
class HubDataset:
    """Where a corpus lives on the Hugging Face hub, and how its rows become documents."""

    repository: str
    subset: str | None = None
    column: str | None = None
    data_files: str | None = None
    builder: str | None = None  # reads `data_files` directly, past the repository's loading script
    path_suffix: str | None = None  # keeps the rows whose `path` ends so
    rows_are_lines: bool = False
    train_only: bool = False
    is_python: bool = False


HUB_DATASETS = {
    "fineweb-edu": HubDataset(
        repository="HuggingFaceFW/fineweb-edu", subset="sample-10BT", column="text", train_only=True
    ),
    "github-code-python": HubDataset(
        repository="codeparrot/github-code",
        data_files="data/train-*-of-01126.parquet",
        builder="parquet",
        column="content",
        path_suffix=".py",
        train_only=True,
        is_python=True,
    ),
    "wikitext": HubDataset(
        repository="Salesforce/wikitext", subset="wikitext-2-raw-v1", column="text", rows_are_lines=True
    ),
    "python-codes": HubDataset(
        repository="flytech/python-codes-25k",
        data_files="python-codes-25k.jsonl",
        column="text",
        train_only=True,
        is_python=True,
    ),
}
# The other languages of github-code are downloaded too: about 29 GB in all for five billion characters of Python.
DOWNLOAD_BYTES_PER_CHAR = {"codeparrot/github-code": 5.8}
NAMES = (PYTHON_STDLIB, *HUB_DATASETS)
