"""Finding and reading the file of a saved model.

The file is a `.safetensors` file whose JSON header has `"content": "model"` and a `format`. This
module reads it as plain arrays, which is all that `model.init` needs. `prediction.trained` writes
the file, and builds a working model from it.
"""

from pathlib import Path
from typing import Any, NamedTuple

from eegemo.core.errors import UserError
from eegemo.core.file_names import visible_files
from eegemo.core.tensorfile import DamagedFileError, Tensors, read_header, read_tensors
from eegemo.core.version import require_known_format

# The format that is written. Files of every earlier format still open.
MODEL_FORMAT = 4


class ModelFile(NamedTuple):
    """A saved model as it is stored, before anything is built from it."""

    path: Path
    tensors: Tensors
    header: dict[str, Any]


def read_model_file(path: Path) -> ModelFile:
    """Read a saved model. `path` is its file or its run folder."""
    path = find_model_file(path)
    try:
        # The header is checked first, so that the arrays of a wrong file are never read.
        header = read_header(path)
        if header.get("content") != "model":
            raise DamagedFileError("it holds something else")
        require_known_format(header.get("format"), MODEL_FORMAT, path)
        tensors, header = read_tensors(path)
    except DamagedFileError as error:
        if path.suffix == ".ckpt":
            raise UserError(
                f"{path} is a Lightning checkpoint, which holds no preprocessing or scaling. Open "
                "it with EEGClassifier.load_from_checkpoint, and write a model with "
                "eegemo.save_model."
            ) from error
        raise UserError(
            f"{path} is not a whole eegemo model: {error}. Use a file from a run's models folder."
        ) from error
    return ModelFile(path, tensors, header)


def find_model_file(path: Path) -> Path:
    """Return the path if it is a file. For a run folder, return its final or its only model."""
    path = path.expanduser()
    if not path.exists():
        raise UserError(
            f"{path} does not exist. Give a .safetensors file from a run's models folder."
        )
    if not path.is_dir():
        return path

    files = _models_in(path)
    if not files:
        raise UserError(f"{path} holds no saved model. Train with save=final and a new out.")
    for file in files:
        if file.stem == "final":
            return file
    if len(files) > 1:
        raise UserError(f"{path} holds {len(files)} models. Name one, such as {files[0]}.")
    return files[0]


def _models_in(folder: Path) -> list[Path]:
    """List the saved models of a run, given the run's folder or its `models` folder."""
    if (folder / "models").is_dir():
        folder = folder / "models"
    if folder.name != "models":
        return []
    return visible_files(folder, "*.safetensors")
