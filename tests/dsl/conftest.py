import pytest

import fpmodel as fp


@pytest.fixture
def load(tmp_path):
    """Loads model text, or bytes, as the file model.fpm."""

    def load(text, /, **values):
        path = tmp_path / "model.fpm"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return fp.load(path, **values)

    return load


@pytest.fixture
def refusal(load):
    """The message with which a model is refused."""

    def refusal(text, /, **values):
        with pytest.raises(fp.ModelError) as caught:
            load(text, **values)
        return str(caught.value)

    return refusal


@pytest.fixture
def read(tmp_path, load):
    """The array that a `data` line gives for a file: one with this content, or one already written."""

    def read(content=None, options="", name="table.csv"):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        problem = load(f'data A = "{name}" {options}\nvariable x\nsubject to\n  x <= A')
        (constant,) = problem.constraints[0].constants()
        return constant.value

    return read
