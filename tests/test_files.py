import os
from pathlib import Path

import pytest

from ueg_jax._files import write_together

OLD, NEW = {"a": "old a", "b": "old b"}, {"a": "new a", "b": "new b", "c": "new c"}


def tree(folder):
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_text() for path in folder.rglob("*")}


def test_replaced_files_are_kept_together(tmp_path):
    assert write_together(tmp_path, OLD) is None
    assert write_together(tmp_path, NEW) == tmp_path / "previous-1"
    assert write_together(tmp_path, OLD) == tmp_path / "previous-2"
    assert tree(tmp_path / "previous-1") == OLD
    assert tree(tmp_path / "previous-2") == {"a": "new a", "b": "new b"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "c", "previous-1", "previous-2"]


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize(("owner", "step", "calls"), [(os, "fsync", 3), (Path, "rename", 5)])
def test_a_failure_at_any_step_leaves_the_folder_as_it_was(tmp_path, monkeypatch, owner, step, calls, fault):
    write_together(tmp_path, OLD)
    real = getattr(owner, step)
    for failing in range(calls):
        count = iter(range(100))

        def flaky(*arguments, count=count, failing=failing):
            if next(count) == failing:
                raise fault
            return real(*arguments)

        monkeypatch.setattr(owner, step, flaky)
        with pytest.raises(type(fault)):
            write_together(tmp_path, NEW)
        assert tree(tmp_path) == OLD
