# The hooks run the tools in .venv, as `make lint` does. `make hooks` installs both.
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi, markdown]
        require_serial: true
      - id: mypy
        name: mypy
        entry: .venv/bin/python -m mypy
        language: system
        files: ^(torchpenal/|pyproject\.toml$)
        pass_filenames: false
