import openpyxl
import pytest

from pp_robust_se.files import read_series
from tests import grids


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="export.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return tmp_path / name

    return save


@pytest.fixture
def read(saved):
    return lambda *lines, **options: read_series(saved("\n".join(lines) + "\n"), **options)


@pytest.fixture
def workbook(tmp_path):
    """Saves rows, with a number format for the cells below the header in the given columns."""

    def save(rows, epoch=None, title="Sheet", **formats):
        book = openpyxl.Workbook()
        book.epoch, book.active.title = epoch or book.epoch, title
        for row in rows:
            book.active.append(row)
        for column, form in formats.items():
            for cell in book.active[column][1:]:
                cell.number_format = form
        book.save(tmp_path / "export.xlsx")
        return tmp_path / "export.xlsx"

    return save


@pytest.fixture
def net():
    net = grids.metered(grids.radial(), seed=0)
    net.measurement["name"] = net.measurement.measurement_type + net.measurement.index.astype(str)
    return net
