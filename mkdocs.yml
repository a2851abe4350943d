site_name: jaxvi
site_description: Variational inequalities and complementarity problems in JAX
strict: true
use_directory_urls: false  # so that the built site can be read from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [docs/site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/tools/site_layout.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, bench/README.md, jaxvi, notebooks]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
      custom_mathjax_url: ""
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}  # one entry may describe several arguments
            docstring_section_style: list
            extensions: [docs/tools/docstrings.py]
            heading_level: 3
            merge_init_into_class: true
            members: false
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: README.md
  - Modelling:
      - docs/problems.md
      - docs/mathematics.md
      - docs/choosing.md
      - docs/terms.md
      - docs/models.md
      - docs/pyomo.md
  - Solving:
      - docs/batches.md
      - docs/gradients.md
      - docs/leaders.md
      - docs/branches.md
      - docs/large.md
      - docs/compilation.md
      - docs/methods.md
  - When it fails:
      - docs/debugging.md
      - docs/convergence.md
      - docs/faq.md
  - Notebooks:
      - notebooks/1_your_own_problem.ipynb
      - notebooks/2_batches_and_methods.ipynb
      - notebooks/3_calibration_and_stackelberg.ipynb
      - notebooks/4_large_grids.ipynb
      - notebooks/5_branches_and_multiple_equilibria.ipynb
      - notebooks/6_a_trajectory_game.ipynb
      - notebooks/7_spatial_prices_in_pyomo.ipynb
      - notebooks/8_a_trade_policy_study.ipynb
  - Measurements:
      - docs/performance.md
      - docs/paper.md
      - bench/README.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - docs/bibliography.md
      - CHANGELOG.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md
