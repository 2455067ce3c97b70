import csv

import pytest
from openpyxl import Workbook


@pytest.fixture
def write(tmp_path):
    """Writes text, rows as CSV, or sheets of rows as a workbook. In a sheet, a pair is a value and its format."""

    def write(name, content):
        path = tmp_path / name
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        elif isinstance(content, dict):
            book = Workbook()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for number, row in enumerate(rows, start=1):
                    for column, value in enumerate(row, start=1):
                        cell = sheet.cell(number, column)
                        if isinstance(value, tuple):
                            cell.value, cell.number_format = value
                        else:
                            cell.value = value
            book.save(path)
        else:
            with path.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(content)
        return path

    return write
