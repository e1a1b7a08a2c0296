import io
import zipfile

import pytest

from mecnet.errors import InputError
from mecnet.files.catalogue import read_catalogue
from mecnet.files.source import Hints


def test_a_formula_that_a_library_stored_as_zero_is_refused(file):
    def with_formula(stored, flag):
        plain, changed = (
            file({"S": [["name", "workload", "cost"], ["a", 1, "=B2*2"], ["b", 1, 0]]}),
            io.BytesIO(),
        )
        with zipfile.ZipFile(io.BytesIO(plain.data)) as old, zipfile.ZipFile(changed, "w") as new:
            for name in old.namelist():
                text = old.read(name).decode().replace("<v></v>", "<v />").replace("<v/>", "<v />")
                text = text.replace("<v />", f"<v>{stored}</v>")
                new.writestr(name, text.replace('fullCalcOnLoad="1"', flag))
        return [row["cost"] for row in read_catalogue(file(changed.getvalue()), Hints()).rows]

    assert (with_formula(0, ""), with_formula(2, 'fullCalcOnLoad="1"')) == ([0, 0], [2, 0])
    with pytest.raises(InputError, match=r"row 2, column 'cost'.*never calculated"):
        with_formula(0, 'fullCalcOnLoad="1"')
