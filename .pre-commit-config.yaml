# `pre-commit install` turns this on. The hook uses the project's own .venv, so it agrees with CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import rules
        entry: make lint
        language: system
        types_or: [python, jupyter, toml]
        pass_filenames: false
