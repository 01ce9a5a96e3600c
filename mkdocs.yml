site_name: sparse_mnewton
site_description: Minimisation for millions of unknowns, by Yang's modified Newton method
site_dir: build/site
strict: true
use_directory_urls: false
watch: [README.md, CONTRIBUTING.md, examples, sparse_mnewton]
hooks: [scripts/site_hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: examples/*

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # The docstrings give the types in words, and several parameters in one entry.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            line_length: 90

nav:
  - Start:
      - Overview: index.md
      - install.md
      - tutorial.md
      - gallery.md
      - troubleshooting.md
  - Guides:
      - models.md
      - hessians.md
      - matrix-free.md
      - bounds.md
      - constraints.md
      - sequences.md
      - uncertainty.md
      - preconditioning.md
      - pde.md
      - mpi.md
      - fenics.md
      - scipy.md
      - scaling.md
  - Reference:
      - statuses.md
      - method.md
      - api.md
  - Measurements:
      - benchmark.md
      - results.md
      - paper.md
  - contributing.md
