# The static checks of .ci/run. They use the tools of the `dev` extra, so commit with that environment active.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, markdown]
      - id: mypy
        name: mypy
        entry: mypy --strict deltasafe
        language: system
        files: ^deltasafe/
        pass_filenames: false
