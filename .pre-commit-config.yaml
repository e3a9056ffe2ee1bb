repos:
  - repo: local
    hooks:
      - id: lint
        name: lint and type checks
        entry: bash .ci/lint
        language: system
        pass_filenames: false
