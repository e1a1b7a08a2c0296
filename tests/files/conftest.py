import io
from pathlib import Path

import pytest

from mecnet.files.source import Source


@pytest.fixture
def file():
    """Makes a source from text, bytes, a workbook's sheets ({title: rows}) or an Arrow table."""

    def make(content, **options) -> Source:
        buffer = io.BytesIO()
        if isinstance(content, str | bytes):
            buffer.write(content.encode() if isinstance(content, str) else content)
        elif isinstance(content, dict):
            import openpyxl

            book = openpyxl.Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(buffer)
        else:
            import pyarrow.parquet as pq

            pq.write_table(content, buffer, **options)
        # No suffix, since formats are told by their content.
        return Source(Path("data"), buffer.getvalue())

    return make
