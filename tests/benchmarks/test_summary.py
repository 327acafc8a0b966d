"""The front page of the benchmarks."""

import shutil

from benchmarks import report, summary


def test_other_setups_give_a_range_until_a_new_first_run_drops_them(tmp_path, monkeypatch):
    shutil.copytree(report.DOCS, tmp_path, dirs_exist_ok=True)

    def page_after(setup, ratio, also, float32=False):
        monkeypatch.setattr(report, "setup", lambda: setup)
        ratios = summary.Ratios("waits", "A toy", "a peer", {"a": ratio, "b": 4 * ratio})
        summary.record("toy", [ratios], also, tmp_path, float32)
        return (tmp_path / "benchmarks.md").read_text(encoding="utf-8")

    page_after("first", 1.0, also=False)
    page_after("second", 1.5, also=True)
    page_after("first", 3.5, also=True, float32=True)
    assert "| a peer | **2** | 1 to 4 | 7 | 3 to 5 |" in page_after("third", 2.5, also=True)
    (row,) = (line for line in page_after("first", 1.0, also=False).splitlines() if "A toy" in line)
    assert "3 to 5" not in row
