site_name: jaxrbm
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - Tutorials: [researcher.md, planner.md]
  - Queues: [networks.md, shops.md, predictions.md, files.md]
  - Reflected Brownian motion: [distributions.md, gradients.md, transients.md, control.md, domains.md, decisions.md, batch.md]
  - Background: [method.md, figures.md, paper.md]
  - reference.md
  - limits.md
  - contributing.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false }
