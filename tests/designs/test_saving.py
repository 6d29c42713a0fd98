import jax
import pytest

import jaxsensi as js

DESIGN = js.sample([js.Uniform(0, 1)], n=16, key=jax.random.key(0))


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "points.npz"
    path.touch()
    path.chmod(mode)
    DESIGN.save(path)
    assert (path.stat().st_mode & 0o777, js.Design.load(path).n) == (mode, 16)


def test_the_suffix_of_another_format_is_told(tmp_path):
    with pytest.warns(js.SensitivityWarning, match=r"will not be a \.csv file.*to_csv"):
        DESIGN.save(tmp_path / "points.CSV")
