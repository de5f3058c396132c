import os

import pytest

from gpytorch_localgrid.io.paths import check_distinct


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_counts_as_its_file_and_a_copy_does_not(tmp_path, link):
    for name in ("first", "copy"):
        (tmp_path / name).write_text("the same")
    link(tmp_path / "first", tmp_path / "link")
    check_distinct([tmp_path / "first", tmp_path / "copy"])
    with pytest.raises(ValueError, match="link is given twice, so its scans would count double"):
        check_distinct([tmp_path / name for name in ("first", "copy", "link")], "scans")
