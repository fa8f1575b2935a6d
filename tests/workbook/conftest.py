import pytest

import cohort_xlsx
from tests.workbook.cases import CASES


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """The workbook of a case, written once."""
    folder = tmp_path_factory.mktemp("cases")

    def path(name):
        file = folder / f"{name}.xlsx"
        return file if file.exists() else cohort_xlsx.write(CASES[name], file)

    return path
