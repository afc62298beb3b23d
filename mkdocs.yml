site_name: torchpenal
site_description: Train one PyTorch model across agents, each with its own data and constraints
strict: true

theme:
  name: material
  font: false # no web fonts: the site works offline
  features:
    - content.code.copy
    - navigation.sections

plugins:
  - search
  - mkdocstrings

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Overview: index.md
  - Guides:
      - guides/problems.md
      - guides/constraints.md
      - guides/models.md
      - guides/data.md
      - guides/networks.md
      - guides/training.md
      - guides/tracking.md
      - guides/failures.md
      - guides/distributed.md
      - guides/new-method.md
  - methods.md
  - paper.md
  - formats.md
