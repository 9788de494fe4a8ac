"""The bytes of tables and archives, for tests of the readers."""

import csv
import io
import json
import tarfile
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq


def jsonl(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def as_csv(rows, spell=json.dumps):
    file = io.StringIO()
    writer = csv.DictWriter(file, list(rows[0]))
    writer.writeheader()
    for row in rows:
        writer.writerow({name: spell(cell) if isinstance(cell, list | dict) else cell for name, cell in row.items()})
    return file.getvalue().encode()


def as_parquet(rows, group_rows=500):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows), file, row_group_size=group_rows)
    return file.getvalue()


def as_arrow(rows, new_writer=pa.ipc.new_file):
    file, table = io.BytesIO(), pa.Table.from_pylist(rows)
    with new_writer(file, table.schema) as writer:
        writer.write_table(table, max_chunksize=100)
    return file.getvalue()


def as_zip(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def as_tar(files, compression=""):
    """A file whose content is None becomes a link."""
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode=f"w:{compression}") as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            if content is None:
                info.type, info.linkname = tarfile.SYMTYPE, "../elsewhere.txt"
            info.size = len(content or b"")
            archive.addfile(info, io.BytesIO(content or b""))
    return file.getvalue()
