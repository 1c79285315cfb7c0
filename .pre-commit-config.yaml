# These are the checks of `make lint`. They use the ruff and mypy of the active environment, so that
# their versions are those in constraints.txt, and mypy sees the libraries' types.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
        require_serial: true
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(eegemo/.*\.py|pyproject\.toml)$
        pass_filenames: false # a change in one file can break another
