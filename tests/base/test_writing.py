"""Files appear whole or not at all."""

import os

import pytest

from jaxsensi.base.writing import whole_file


def test_a_file_appears_only_when_it_is_whole(tmp_path):
    with whole_file(tmp_path / "new") as file:
        file.write(b"first")
        file.flush()
        assert not (tmp_path / "new").exists()
    with pytest.raises(KeyboardInterrupt), whole_file(tmp_path / "new") as file:
        file.write(b"second")
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_an_error_names_the_file_that_was_asked_for(tmp_path):
    with pytest.raises(FileNotFoundError, match="picture"), whole_file(tmp_path / "absent" / "picture"):
        pass


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with whole_file(pipe) as file:
            file.write(b"runs")
        assert reader.read() == b"runs" and pipe.is_fifo()
