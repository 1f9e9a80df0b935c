site_name: dolfinx_saddles
site_dir: build/site
# Plain files, so that the site opens without a server.
use_directory_urls: false
hooks: [docs/tools/pages.py, docs/tools/formulas.py]
watch: [README.md, demos, dolfinx_saddles]
exclude_docs: |
  tools/*.py
  __pycache__/
not_in_nav: demos/*
extra_css: [tools/style.css]

# index.md, reference.md and demos/ are made by docs/tools/pages.py.
nav:
  - Home: index.md
  - Getting started:
      - Installation: installation.md
      - Tutorial: demos/tutorial.md
      - Choosing a method: methods.md
      - Gallery: gallery.md
      - Glossary: glossary.md
  - Problems and discretization:
      - Defining a problem: problem.md
      - General energies and constraints: energies.md
      - Second derivatives and long-range terms: fourth_order.md
      - Bounds and unit length: bounds.md
      - Your own UFL form: forms.md
      - Tolerances: tolerances.md
      - Spectral methods: spectral.md
  - Critical points:
      - Energy minimization: minimize.md
      - Local minimax method: minimax.md
      - Newton's method and deflation: newton.md
      - Search extension method: search_extension.md
      - Saddle dynamics and landscapes: landscape.md
      - Minimum energy paths: transition.md
      - Transition rates: rates.md
      - Continuation and bifurcation: continuation.md
      - Convergence test and symmetries: verification.md
      - Computer-assisted proofs: certificates.md
  - Gradient flows:
      - Gradient flows: flows.md
      - SAV schemes: sav.md
      - A posteriori error control: linearized.md
  - Input and output:
      - Mesh import: meshes.md
      - Plotting and export: pictures.md
      - Saving and checkpointing: storage.md
  - Reference:
      - API summary: api.md
      - API reference: reference.md
      - Validation: validation.md
      - Performance: performance.md
      - Parallel scaling: clusters.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  # It would be fetched from the network; Pygments colours the code instead.
  highlightjs: false
  navigation_depth: 3

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { noclasses: true, pygments_style: friendly }
  - pymdownx.superfences
  - toc: { permalink: "#" }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # The docstrings are read from the source, so the site builds without DOLFINx.
            allow_inspection: false
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            # The last are methods that only the package's own modules call.
            filters: ["!^_", "^__call__$", "!^(snapshot|restored|solutions|stations|functions)$"]
            heading_level: 3
            # The browser wraps the signatures.
            line_length: 1000
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
